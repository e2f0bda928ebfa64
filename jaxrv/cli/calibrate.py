"""``jaxrv calibrate``."""

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxrv.cli.barycentric import name_or_velocity
from jaxrv.cli.shared import Report, add_output_flags

if TYPE_CHECKING:
    from jaxrv.data.calibration import Calibration


def register(commands: Any) -> None:
    summary = "wavelength offsets from skies; transmission, PSF and flux from standard stars"
    parser = commands.add_parser("calibrate", help=summary, description=f"Calibrate one night: {summary}.")
    files = {"type": Path, "nargs": "+", "action": "extend", "default": [], "metavar": "F"}

    sky = parser.add_argument_group("skies")
    sky.add_argument("--sky", **files, help="this night's sky cubes")
    sky.add_argument("--master-sky", **files, help="the year's other skies, for the map of offsets")
    sky.add_argument("--sky-model", type=Path, metavar="F", help="the sky's emission")

    star = parser.add_argument_group("standard star")
    star.add_argument("--standard", **files, help="dithered cubes of one star")
    star.add_argument("--open-loop", **files, help="cubes of it taken without adaptive optics")
    star.add_argument("--standard-model", type=Path, metavar="F", help="its rest-frame spectrum")
    star.add_argument("--standard-rv", type=float, metavar="V", help="its barycentric RV, km/s")
    star.add_argument("--standard-vsini", type=float, default=0.0, metavar="V", help="its spin, km/s")
    star.add_argument("--standard-magnitude", type=float, metavar="M", help="its magnitude in this band")
    star.add_argument("--host-magnitude", type=float, metavar="M", help="the planet's host's")
    star.add_argument("--aperture", type=float, default=5.0, metavar="R", help="spaxels (default: 5)")
    star.add_argument(
        "--barycentric",
        type=name_or_velocity,
        default="astropy",
        metavar="astropy|barycorrpy|none|V",
        help="the standard's correction (default: astropy)",
    )

    parser.add_argument("--resolution", type=float, metavar="R", help="default: the instrument's")
    add_output_flags(parser, "calibration.fits", metavar="FILE")
    parser.set_defaults(run=_run)


def _run(args: Namespace) -> Report:
    from jaxrv.campaign.calibration import calibrate_files

    calibration = calibrate_files(
        args.out,
        standards=args.standard,
        open_loop=args.open_loop,
        standard_model=args.standard_model,
        standard_rv=args.standard_rv,
        standard_vsini=args.standard_vsini,
        standard_magnitude=args.standard_magnitude,
        host_magnitude=args.host_magnitude,
        skies=args.sky,
        master_skies=args.master_sky,
        sky_model=args.sky_model,
        resolution=args.resolution,
        aperture=args.aperture,
        barycentric=args.barycentric,
        plots=not args.no_plots,
    )
    return _report(calibration)


def _report(calibration: "Calibration") -> Report:
    sky, star = calibration.sky_fit, calibration.standard_fit
    data = {
        "file": calibration.name,
        "band": calibration.band,
        "mean_offset_kms": calibration.mean_offset_kms,
        "offset_error_kms": sky and calibration.offset_error_kms,
        "nightly_offsets_kms": sky and sky.nightly_mean_kms,
        "resolved_tellurics": calibration.fine_transmission is not None,
        "n_skies": len(sky.names) if sky else 0,
        "n_standards": len(star.names) if star else 0,
        "n_open_loop": int((~star.closed_loop).sum()) if star else 0,
        "reference_flux": calibration.reference_flux,
        "reference": calibration.reference_flux and calibration.reference,
    }
    lines = ["Offsets:    none, for want of skies", "Standards:  none", f"Written to  {calibration.name}"]
    if sky:
        lines[0] = (
            f"Offsets:    mean {calibration.mean_offset_kms:+.2f} km/s, "
            f"error {calibration.offset_error_kms:.2f} km/s a spaxel; skies used: {len(sky.names)}"
        )
    if star:
        lines[1] = (
            f"Standards:  {len(star.names)}, of which {data['n_open_loop']} open-loop; transmission "
            + (f"and PSF; fluxes are relative to the {calibration.reference}" if calibration.psf else "only")
        )
    return Report(data, "\n".join(lines))
