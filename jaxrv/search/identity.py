"""Whether exposures are distinct, and have measured the same companion in a field that holds several."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrv.data.combination import ExposureRV
from jaxrv.engine.sources import SAME_PLACE
from jaxrv.errors import warn

_SAME_DIRECTION = 0.7  # cosine
_FLUX_SCATTER = 0.15  # between exposures, from the seeing
_OTHER = (
    "another companion: its highest peak is not surely that of the other exposures; choose one with --at X Y"
)


def _is_same(own: np.ndarray, reference: np.ndarray) -> bool:
    """Whether the first of these (peaks, 4) is the first of the reference's, which has several.

    Fluxes tell if they differ enough. Failing that, dithers keep the direction from one peak to the next; and
    a lone peak must be where the reference's is.
    """
    errors = np.hypot(np.hypot(reference[:, 3], own[0, 3]), _FLUX_SCATTER * reference[:, 2])
    alike = np.abs(reference[:, 2] - own[0, 2]) < 3 * errors
    if not alike[1:].any():
        return True
    if not alike[0]:
        return False
    if len(own) == 1:
        return bool(np.hypot(*(own[0, :2] - reference[0, :2])) <= SAME_PLACE)
    steps, step = own[1:, :2] - own[0, :2], reference[1 + alike[1:].argmax(), :2] - reference[0, :2]
    return bool(np.any(steps @ step > _SAME_DIRECTION * np.hypot(*steps.T) * np.hypot(*step)))


def one_companion(exposures: Sequence[ExposureRV]) -> list[ExposureRV]:
    """Leave out, with a warning, the exposures that may have measured another companion than most did."""
    peaks = {n: np.array(each.peaks) for n, each in enumerate(exposures) if each.peaks and not each.left_out}
    references = [own for own in peaks.values() if len(own) > 1]
    groups = [{n for n, own in peaks.items() if _is_same(own, reference)} for reference in references]
    others = peaks.keys() - max(groups, key=len, default=peaks.keys())
    if others:
        warn(
            f"the field holds more than one companion, and {len(others)} of {len(peaks)} exposures may have "
            "measured another than the rest; they are left out. Choose one with --at X Y"
        )
    return [replace(each, left_out=_OTHER) if n in others else each for n, each in enumerate(exposures)]


def once_each(exposures: Sequence[ExposureRV]) -> list[ExposureRV]:
    """Leave out, with a warning, a search of the same data as an earlier one, whatever its file is called."""
    seen: dict[tuple[Any, ...], ExposureRV] = {}
    kept = []
    for each in exposures:
        if each.snr is not None and each.posterior and not each.left_out:
            key = (
                each.mjd,
                each.band,
                *(f"{value:.5g}" for value in (each.snr, each.rv, each.statistical_error)),
            )
            if first := seen.get(key):
                cause = "is listed twice" if first.name == each.name else f"is a copy of {first.name}"
                warn(f"{each.name}: {cause}, and counts once")
                each = replace(each, left_out=f"repeat: the file {cause}")
            seen.setdefault(key, each)
        kept.append(each)
    return kept
