"""Where hydrogen and carbon monoxide absorb, from their constants."""

from typing import NamedTuple

import numpy as np

from jaxrv.data.units import SECOND_RADIATION

_RYDBERG = 10.967758  # of hydrogen, per micron


def hydrogen(lower: int, upper: np.ndarray) -> np.ndarray:
    """Vacuum microns, by Rydberg's formula."""
    return 1 / (_RYDBERG * (lower**-2.0 - upper**-2.0))


class Lines(NamedTuple):
    """Wavenumbers in cm⁻¹, and relative strengths."""

    wavenumber: np.ndarray
    strength: np.ndarray


def joined(parts: list[Lines]) -> Lines:
    return Lines(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def boltzmann(energy: np.ndarray, temperature: float) -> np.ndarray:
    return np.exp(-SECOND_RADIATION * energy / temperature)


def carbon_monoxide(temperature: float) -> Lines:
    """The first (K band) and second (H band) overtones of ¹²C¹⁶O, with their hot bands."""

    def level(v: int, j: np.ndarray) -> np.ndarray:
        h, rotation = v + 0.5, j * (j + 1.0)
        vibration = 2169.8136 * h - 13.28831 * h**2 + 0.010511 * h**3
        return vibration + (1.9312809 - 0.0175044 * h) * rotation - 6.12147e-6 * rotation**2

    parts = []
    j = np.arange(1, 110)
    for v in range(6):
        for jump, band in ((2, (v + 1) * (v + 2) / 2), (3, 0.007 * (v + 1) * (v + 2) * (v + 3) / 6)):
            for lower, upper in ((j - 1, j), (j, j - 1)):
                population = boltzmann(level(v, lower) - level(0, 0 * j), temperature) / temperature
                parts.append(Lines(level(v + jump, upper) - level(v, lower), band * j * population))
    return joined(parts)
