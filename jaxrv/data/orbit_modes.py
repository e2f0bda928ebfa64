"""Telling apart the modes of a posterior, by the gaps between its draws."""

from collections.abc import Sequence

import numpy as np

_MOST_DRAWS = 16_384
_NARROW, _NARROW_DEPTH = 16, 60.0  # draws in a window, and how many times sparser it must be than both sides
_BROAD, _BROAD_DEPTH = 0.01, 12.0  # the same for a window with this share of the draws


def _widest_gap(ordered: np.ndarray) -> float:
    return ordered[np.diff(ordered).argmax() :][:2].mean()


def _valley(values: np.ndarray) -> tuple[float, float]:
    """How clear the best gap in ascending values is, where 1 or more divides them, and where it lies."""
    best = 0.0, 0.0
    for window, depth in ((_NARROW, _NARROW_DEPTH), (int(_BROAD * values.size), _BROAD_DEPTH)):
        if window < _NARROW or values.size <= 3 * window:
            continue
        widths = values[window:] - values[:-window]
        left, right = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
        clarity = widths[window:-window] / np.maximum(left[: -2 * window], right[2 * window :]) / depth
        best = max(best, (clarity.max(), _widest_gap(values[window + clarity.argmax() :][: window + 1])))
    return best


def emptiest(angles: np.ndarray, window: int) -> float:
    """Where to open a circle of degrees: in the widest gap of the sparsest ``window`` draws."""
    ordered = np.unique(angles % 360)
    ordered, window = np.concatenate([ordered, ordered + 360]), min(max(window, 1), ordered.size)
    return _widest_gap(ordered[(ordered[window:] - ordered[:-window]).argmax() :][: window + 1])


def _divide(values: np.ndarray, angle: bool) -> tuple[float, np.ndarray]:
    """The clarity of the best cut, and each draw's side of it."""
    step = -(-values.size // _MOST_DRAWS)
    if angle:
        values = (values - emptiest(values[::step], _NARROW)) % 360
    # A walker that stays put still changes in its last digits, which would pass for a dense peak.
    ordered = np.sort(values[::step])
    ordered = ordered[np.diff(ordered, prepend=-np.inf) > 1e-11 * (1 + np.abs(ordered))]
    if np.ptp(ordered) <= 1e-8 * np.abs(ordered).max():
        return 0.0, values > 0
    clarity, cut = _valley(ordered)
    return clarity, values > cut


def separate(numbers: Sequence[np.ndarray], angles: Sequence[np.ndarray] = ()) -> np.ndarray:
    """A label for each draw, from 0 for the heaviest mode. Angles are in degrees.

    The draws are cut wherever one of these quantities has a deep valley, and then so is each part.
    """
    modes, pending = [], [np.arange(len(numbers[0]))]
    while pending:
        members = pending.pop()
        cuts = (_divide(own[members], k >= len(numbers)) for k, own in enumerate([*numbers, *angles]))
        clarity, side = max(cuts, key=lambda cut: cut[0])
        if clarity < 1:
            modes.append(members)
        else:
            pending += [members[side], members[~side]]
    labels = np.empty(len(numbers[0]), int)
    for label, members in enumerate(sorted(modes, key=len, reverse=True)):
        labels[members] = label
    return labels
