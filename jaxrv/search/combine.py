"""From the RVs of single exposures to nightly and overall values (paper, section 5.2)."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from jaxrv.data.combination import Combination, ExposureRV, NightlyRV
from jaxrv.data.detection import Detection
from jaxrv.data.posterior import RVPosterior
from jaxrv.errors import InputError, warn
from jaxrv.search.agreement import extra_error, outliers, reduced_chi2, weighted_mean
from jaxrv.search.identity import once_each, one_companion
from jaxrv.search.posteriors import broaden, multiply, subtract
from jaxrv.settings.groups import CombineSettings


def combine(
    exposures: Iterable[Detection | ExposureRV | RVPosterior],
    *,
    clip: float = CombineSettings.clip,
    scale_errors: bool = CombineSettings.scale_errors,
    varying: bool = CombineSettings.varying,
    max_nightly_error: float = CombineSettings.max_nightly_error,
) -> Combination:
    """Multiply the exposures' posteriors, each convolved with its wavelength error.

    Args:
        exposures: On any RV grids. A generator keeps one set of maps in memory. Where a field holds
            several companions, those that measured another than most did are left out.
        clip: Leave out exposures this many σ from the others; 0 keeps all.
        scale_errors: Inflate all errors to a reduced χ² of 1 where it is larger.
        varying: The RV may change between nights, so outliers and χ² are judged within each night.
        max_nightly_error: km/s; the upper end of the uniform prior in the Bayes factor.

    Raises:
        InputError: No exposure holds a detection.
    """
    settings = CombineSettings.among(locals())
    measured = [_measurement(exposure, index) for index, exposure in enumerate(exposures)]
    if all(each.left_out for each in measured):
        raise InputError(f"none of the {len(measured)} exposures holds a detection to combine")
    measured = one_companion(once_each(measured))
    rv, error = np.array([(each.rv, each.error) for each in measured]).T

    def groups(by_night: bool) -> list[np.ndarray]:
        members: dict[str, list[int]] = {}
        for index, each in enumerate(measured):
            if each.left_out is None:
                members.setdefault(each.night if by_night else "", []).append(index)
        return [np.array(indices) for indices in members.values()]

    for group in groups(varying) if clip else ():
        for place, sigmas in outliers(rv[group], error[group], clip).items():
            reason = f"outlier: {sigmas:.1f} sigma from the other exposures"
            measured[group[place]] = replace(measured[group[place]], left_out=reason)

    by_night = groups(by_night=True)
    chi2 = reduced_chi2(rv, error, groups(varying))
    scale = _error_scale(chi2) if scale_errors else 1.0
    total = {
        index: broaden(each.posterior, each.wavelength_error)
        for index, each in enumerate(measured)
        if each.posterior and each.left_out is None
    }
    nights = [
        NightlyRV(
            night=measured[group[0]].night,
            mjd=_mean_date([measured[index] for index in group]),
            n_used=group.size,
            posterior=multiply([total[index] for index in group], scale),
        )
        for group in by_night
    ]
    posterior = multiply(list(total.values()), scale)
    if posterior.touches_edge:
        warn("the combined posterior touches the edge of the RV grid; widen it")

    log_factor = nightly_error = None
    if len(by_night) > 1:
        # Only the scatter within nights may inflate these errors: that between nights is on trial.
        within = _error_scale(reduced_chi2(rv, error, by_night)) if scale_errors else 1.0
        means, errors = np.array([weighted_mean(rv[group], within * error[group]) for group in by_night]).T
        log_factor, nightly_error = extra_error(means, errors, max_nightly_error)
    return Combination(
        posterior=posterior,
        exposures=tuple(measured),
        nights=tuple(sorted(nights, key=lambda night: (night.mjd is None, night.mjd or 0, night.night))),
        reduced_chi2=chi2,
        error_scale=scale,
        log_bayes_factor=log_factor,
        nightly_error=nightly_error,
        settings=settings.record(),
    )


def rv_difference(first: Combination | RVPosterior, second: Combination | RVPosterior) -> RVPosterior:
    """The posterior of one companion's RV minus another's, in which the star's velocity cancels."""
    return subtract(*(each if isinstance(each, RVPosterior) else each.posterior for each in (first, second)))


def _measurement(exposure: Detection | ExposureRV | RVPosterior, index: int) -> ExposureRV:
    if isinstance(exposure, Detection):
        return ExposureRV.from_detection(exposure)
    if isinstance(exposure, RVPosterior):
        return ExposureRV(name=f"posterior {index}", posterior=exposure)
    if isinstance(exposure, ExposureRV):
        return exposure
    raise InputError(
        f"cannot combine a {type(exposure).__name__}; give detections, measurements or posteriors"
    )


def _error_scale(chi2: float | None) -> float:
    return max(chi2 or 1.0, 1.0) ** 0.5


def _mean_date(exposures: list[ExposureRV]) -> float | None:
    """Weighted as the RV is, so that the pair lies on a linear trend."""
    dated = [(each.mjd, each.error) for each in exposures if each.mjd is not None]
    return weighted_mean(*np.array(dated).T)[0] if dated else None
