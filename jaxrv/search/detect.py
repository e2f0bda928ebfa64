"""Search an exposure for a planet, and measure its RV (paper, sections 4 and 5.1)."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, is_dataclass
from typing import Any

import numpy as np

from jaxrv.calibrate.barycentric import Method
from jaxrv.compute import Compute
from jaxrv.data.cube import Cube
from jaxrv.data.detection import Detection
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import frozen
from jaxrv.errors import InputError, JaxrvWarning
from jaxrv.model.model import Model
from jaxrv.model.prepare import Exposure, prepare
from jaxrv.search.engine import Engine
from jaxrv.search.maps import Maps
from jaxrv.search.refine import best_fit, mean_flux
from jaxrv.search.rescale import measure_scatter
from jaxrv.search.search import Search, rv_grid
from jaxrv.search.terms import Columns


def _settings(exposure: Exposure, columns: Columns, engine: Engine) -> dict[str, Any]:
    band, method = exposure.patches[0].band, exposure.barycentric
    names = [column.observation.name for column in columns]
    return exposure.model.settings() | {
        "template": names[0] if len(names) == 1 else names,
        "resolution": float(band.resolution),
        "broadening": "product" if band.product else "separate",
        "barycentric": asdict(method) if is_dataclass(method) else method,
        "precision": engine.compute.precision,
    }


def _detection(
    search: Search, columns: Columns, maps: Maps, threshold: float, rescale_snr: bool, subspaxel: bool
) -> Detection:
    exposure, stamp = search.exposure, search.exposure.patches[0].band.psf.stamp
    peaks = maps.peaks(stamp, threshold)
    found, scale = search.measure(columns, peaks[0][:2], subspaxel=subspaxel), 1.0
    if rescale_snr:
        scatter = measure_scatter(search, columns, maps, found, peaks[:3])
        found, scale = scatter.applied(search, columns, found, subspaxel)
    others = [
        search.candidate(
            x, y, search.rv[n], float(maps.flux[x, y, n]), float(maps.flux_error[x, y, n]) * scale
        )
        for x, y, n in maps.peaks(stamp, threshold * scale)[1:]
    ]
    detected = found.candidate.snr >= threshold
    if detected and found.posterior.touches_edge:
        message = (
            f"{exposure.observation.name}: the RV posterior touches the edge of the grid; widen the grid"
        )
        warnings.warn(message, JaxrvWarning, stacklevel=4)

    unit, unit_name = exposure.flux_unit
    fits, calibration = [solution.fit for solution in found.solutions], exposure.model.calibration
    amplitudes = mean_flux([fit.amplitudes for fit in fits], [fit.flux_error for fit in fits])[0]
    return Detection(
        observation=exposure.observation,
        rv=frozen(search.rv),
        log_likelihood_ratio=frozen(maps.log_likelihood_ratio / scale**2, np.float32),
        snr=frozen(maps.snr / scale, np.float32),
        flux=frozen(maps.flux * unit, np.float32),
        flux_unit=unit_name,
        covered=frozen(maps.covered, bool),
        snr_scale=scale,
        threshold=float(threshold),
        best=found.candidate,
        amplitudes=tuple((unit * amplitudes).tolist()),
        candidates=(found.candidate, *others) if detected else (),
        posterior=found.posterior,
        fit=best_fit(found.solutions, exposure.scale),
        barycentric_correction=0.0 if exposure.observation.frame == "barycentric" else exposure.correction,
        wavelength_error=float(calibration.offset_error_kms) if calibration else 0.0,
        criteria={
            name: float(sum(getattr(fit, name) for fit in fits)) for name in ("delta_aic", "delta_bic")
        },
        settings=_settings(exposure, columns, search.engine)
        | {"rescale_snr": rescale_snr, "subspaxel": subspaxel},
    )


def detect_each(
    data: Cube | Spectrum | Exposure,
    model: Model,
    templates: Sequence[Spectrum | Sequence[Spectrum]],
    rv: Any = None,
    *,
    barycentric: Method = "astropy",
    threshold: float = 6.0,
    rescale_snr: bool = False,
    subspaxel: bool = True,
    compute: Compute | None = None,
) -> list[Detection]:
    """``detect`` with each of ``templates`` in place of the model's, sharing the work on the data."""
    if not threshold > 0:
        raise InputError(f"the detection threshold must be a positive S/N, not {threshold}")
    sets = [tuple(template) if isinstance(template, Sequence) else (template,) for template in templates]
    if len({len(columns) for columns in sets}) != 1:
        raise InputError("give one or more templates, each with the same number of columns")
    rv, compute = rv_grid(rv), compute or Compute()
    exposure = data if isinstance(data, Exposure) else prepare(data, model, barycentric=barycentric)
    with compute.scope():
        search = Search(exposure, sets, rv, Engine(compute))
        maps = search.maps()[::-1]
        return [
            _detection(search, columns, maps.pop(), threshold, rescale_snr, subspaxel) for columns in sets
        ]


def detect(
    data: Cube | Spectrum | Exposure,
    model: Model,
    rv: Any = None,
    *,
    barycentric: Method = "astropy",
    threshold: float = 6.0,
    rescale_snr: bool = False,
    subspaxel: bool = True,
    compute: Compute | None = None,
) -> Detection:
    """Map an exposure over position and RV, list the peaks, and give the highest one's RV posterior.

    Args:
        rv: Ascending barycentric km/s; by default -100 to 100 in steps of 0.5.
        barycentric: "astropy", "barycorrpy", a ``Barycorrpy``, "none", or the correction in km/s.
        threshold: The S/N from which a peak is a candidate.
        rescale_snr: Divide the S/N by its scatter away from the planet, and widen all errors to
            match. Use it on real data, whose noise is correlated.
        subspaxel: Place the highest peak between spaxels, and marginalise its RV over position.
            Without it, the RV is that of the best whole spaxel, as in the paper.
    """
    options: dict[str, Any] = {"threshold": threshold, "rescale_snr": rescale_snr, "subspaxel": subspaxel}
    return detect_each(
        data, model, [model.columns()], rv, barycentric=barycentric, compute=compute, **options
    )[0]
