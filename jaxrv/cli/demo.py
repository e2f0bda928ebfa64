"""``jaxrv demo``."""

import sys
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from jaxrv.cli.orbit import orbit_json
from jaxrv.cli.run import campaign_report
from jaxrv.cli.shared import Report, add_compute_flags, add_output_flags, start_compute
from jaxrv.data.names import printable

if TYPE_CHECKING:
    from jaxrv.campaign.demo import Demo


def register(commands: Any) -> None:
    purpose = "measure a planet in a simulated night, then fit the real orbits of HR 8799 b and c"
    parser = commands.add_parser("demo", help=purpose, description=purpose)
    add_output_flags(parser, "jaxrv-demo")
    add_compute_flags(parser)
    parser.set_defaults(run=_run)


def _run(args: Namespace) -> Report:
    from jaxrv.campaign.demo import run_demo

    compute = start_compute(args)
    print("jaxrv: simulating a night of Keck/OSIRIS cubes", file=sys.stderr)
    demo = run_demo(args.out, compute=compute, plots=not args.no_plots, progress=True)
    campaign = campaign_report(demo.campaign)
    found = campaign.data["planets"]["simulated"]
    truth = {name: getattr(demo.truth, name) for name in ("rv", "x", "y", "flux_ratio", "mean_offset_kms")}
    data = found | {
        "simulated": True,
        "mean_offset_kms": demo.mean_offset_kms,
        "truth": truth,
        "orbit": orbit_json(demo.orbit),
    }
    lines = [
        "1. A SIMULATED night with the flaws of real cubes, calibrated from its own skies and standard stars",
        *_comparison(demo),
        "",
        "2. HR 8799 b (1) and c (2): a coplanar fit to REAL, published astrometry and RVs",
        str(demo.orbit),
        "",
        printable(
            f"Results are in {args.out}; {args.out / 'simulated' / 'campaign.toml'} is a campaign to copy."
        ),
    ]
    return Report(data, "\n".join(lines), campaign.status)


def _comparison(demo: "Demo") -> list[str]:
    truth, (series,) = demo.truth, demo.campaign.planets["simulated"]
    rows = [("", "measured", "true")]
    if demo.mean_offset_kms is not None:
        rows.append(
            ("Wavelength offset (km/s)", f"{demo.mean_offset_kms:.2f}", f"{truth.mean_offset_kms:.2f}")
        )
    for count, (each, x, y) in enumerate(zip(series.exposures, truth.x, truth.y, strict=True), 1):
        if each.detected:
            rows += [
                (
                    f"Exposure {count}, S/N {each.snr:.0f}: x, y",
                    f"{each.x:.2f}, {each.y:.2f}",
                    f"{x:.2f}, {y:.2f}",
                ),
                ("    RV (km/s)", f"{each.rv:.2f} +/- {each.error:.2f}", f"{truth.rv:.2f}"),
            ]
    if fluxes := [peaks[0].flux for peaks in series.candidates if peaks]:
        rows.append(
            ("Planet-to-star flux ratio", f"{sum(fluxes) / len(fluxes):.2e}", f"{truth.flux_ratio:.2e}")
        )
    if result := series.combination:
        rows.append(("Combined RV (km/s)", f"{result.rv:.2f} +/- {result.error:.2f}", f"{truth.rv:.2f}"))
    return [f"{label:28}{measured:>18}{true:>16}" for label, measured, true in rows]
