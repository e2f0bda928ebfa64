"""Calibrate one night from its files."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jaxrv.calibrate.night import calibrate_night
from jaxrv.data.calibration import Calibration
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import InputError
from jaxrv.io.read import read_cube, read_spectrum
from jaxrv.io.results.calibration import write_calibration

File = str | os.PathLike[str]


def calibrate_files(
    out: File,
    *,
    standards: Sequence[File] = (),
    open_loop: Sequence[File] = (),
    standard_model: File | Spectrum | None = None,
    standard_rv: float | None = None,
    standard_vsini: float = 0.0,
    standard_magnitude: float | None = None,
    host_magnitude: float | None = None,
    skies: Sequence[File] = (),
    master_skies: Sequence[File] = (),
    sky_model: File | Spectrum | None = None,
    resolution: float | None = None,
    aperture: float = 5.0,
    barycentric: str | float = "astropy",
    plots: bool = True,
) -> Calibration:
    """Write the calibration file ``out`` and, beside it, a figure for each step (``STEM_STEP.png``).

    The arguments are those of ``calibrate_night``, with files for cubes. ``open_loop`` lists standards taken
    without adaptive optics whose headers do not say so. ``master_skies`` may repeat ``skies``.
    """
    out = Path(out)
    models = [model for model in (standard_model, sky_model) if not isinstance(model, Spectrum | None)]
    if out.is_dir():
        raise InputError(f"{out}: is a folder; a calibration is one file, such as {out / 'calibration.fits'}")
    if not _distinct([out], [*standards, *open_loop, *skies, *master_skies, *models]):
        raise InputError(f"{out}: is one of the inputs, and would be overwritten")
    calibration = calibrate_night(
        standards=map(read_cube, _distinct(standards, open_loop)),
        open_loop=map(read_cube, _distinct(open_loop)),
        standard_model=_spectrum(standard_model),
        standard_rv=standard_rv,
        standard_vsini=standard_vsini,
        standard_magnitude=standard_magnitude,
        host_magnitude=host_magnitude,
        skies=map(read_cube, _distinct(skies)),
        master_skies=map(read_cube, _distinct(master_skies, skies)),
        sky_model=_spectrum(sky_model),
        resolution=resolution,
        aperture=aperture,
        barycentric=barycentric,
    )
    write_calibration(calibration, out)
    if plots:
        from jaxrv.plots.calibration import calibration_figures
        from jaxrv.plots.save import save_figure

        for step, figure in calibration_figures(calibration).items():
            save_figure(figure, out.with_name(f"{out.stem}_{step}.png"))
    return replace(calibration, name=str(out))


def _distinct(files: Sequence[File], taken: Sequence[File] = ()) -> list[File]:
    """Each file once, leaving out those in ``taken``."""
    seen = {Path(file).resolve() for file in taken}
    unique = {Path(file).resolve(): file for file in files}
    return [file for path, file in unique.items() if path not in seen]


def _spectrum(model: File | Spectrum | None) -> Spectrum | None:
    return model if isinstance(model, Spectrum | None) else read_spectrum(model)
