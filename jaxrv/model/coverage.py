"""Checks that a template can describe the data."""

import numpy as np

from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import FileError, warn
from jaxrv.model.band import Band
from jaxrv.model.optics import Optics
from jaxrv.processing.broaden import require_coverage
from jaxrv_kernels.doppler import log_shift
from jaxrv_kernels.filters import highpass

_GAP_IN_STEPS, _MOST_IN_GAPS = 10, 0.05  # resolution elements; and a share that costs little S/N
_FAINTEST_LINES = 1e-9  # of the continuum, which is only rounding


def rest_span(band: Band, used: np.ndarray, rv: np.ndarray, correction: float) -> tuple[float, float]:
    """The rest wavelengths that the ``used`` channels see over these barycentric RVs."""
    seen, reach = band.true[used], band.states.reach
    stretch = np.exp(log_shift(rv, correction) / SPEED_OF_LIGHT)
    return (seen[0] - reach) / stretch.max(), (seen[-1] + reach) / stretch.min()


def check_template(
    template: Spectrum, band: Band, used: np.ndarray, rv: np.ndarray, correction: float
) -> None:
    """Refuse a template that misses part of the shifted band, or is coarser than the data."""
    name = template.observation.name
    purpose = f"is needed for RVs of {rv.min():g} to {rv.max():g} km/s; narrow them or the wavelength range"
    require_coverage(template, *rest_span(band, used, rv, correction), purpose)

    step, element = band.sampling(template), max(SPEED_OF_LIGHT / band.resolution, band.model.vsini)
    stated = band.model.template_resolution or template.observation.resolution
    if step > element or (stated and SPEED_OF_LIGHT / stated > 1.05 * element):
        own = f"R = {stated:.0f}" if step <= element else f"samples {step:.3g} km/s apart"
        raise FileError(name, f"is coarser than the data: {own}, for lines {element:.3g} km/s wide")
    if step > 0.55 * element:
        warn(f"samples {step:.3g} km/s apart barely resolve lines {element:.3g} km/s wide", file=name)

    known, seen = band.samples(template)[0], band.true[used]
    after = np.clip(np.searchsorted(known, seen), 1, known.size - 1)
    in_gap = SPEED_OF_LIGHT * np.log(known[after] / known[after - 1]) > _GAP_IN_STEPS * element
    if in_gap.mean() > _MOST_IN_GAPS:
        raise FileError(
            name,
            f"has gaps over {in_gap.mean():.0%} of the data's channels, the first at "
            f"{seen[in_gap][0]:.4f} µm; narrow the wavelength range",
        )


def check_lines(template: Spectrum, band: Band, optics: Optics) -> float:
    """Refuse a template that is only a continuum. Gives the rms of its lines."""
    spectrum = optics.spectrograph.glimpse(band.planet((template,), optics), np.zeros(1))
    alone, absorbed = (
        float(np.std(highpass(spectrum * air, band.modes)[..., band.usable]))
        for air in (1, band.transmission[0])
    )
    # Tellurics that come from the starlight cannot tell a companion from it.
    if (absorbed if band.independent_transmission else alone) < _FAINTEST_LINES:
        raise FileError(template.observation.name, "has no lines in the data's band")
    return absorbed
