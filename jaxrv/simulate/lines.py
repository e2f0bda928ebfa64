"""Line lists: wavenumbers in cm⁻¹ and relative strengths.

CO₂ and OH follow from molecular constants, so their bands fall where the real ones do.
Water and methane are fixed random forests under realistic envelopes.
"""

import numpy as np

from jaxrv.data.lines import Lines, boltzmann, joined


def carbon_dioxide(temperature: float) -> Lines:
    """The bands at 1.96, 2.01, 2.06, 1.58 and 1.61 µm. Only even ground levels exist."""
    bands = ((5099.66, 0.3875, 0.3), (4977.83, 0.3865, 1.0), (4853.62, 0.3882, 0.22))
    weak = ((6347.85, 0.3865, 0.013), (6227.92, 0.3867, 0.013))
    j = np.arange(0, 70, 2)
    lower = 0.39022 * j * (j + 1)
    return joined(
        [
            Lines(origin + b * k * (k + 1) - lower, band * weight * boltzmann(lower, temperature))
            for origin, b, band in bands + weak
            for k, weight in ((j + 1, j + 1), (j - 1, j))
        ]
    )


def hydroxyl(temperature: float = 200.0) -> Lines:
    """The Δv = 2 Meinel bands of the airglow, from Hill and Van Vleck's doublet levels."""

    def level(v: int, j: np.ndarray, ladder: int) -> np.ndarray:
        h, x = v + 0.5, (j + 0.5) ** 2
        b = 18.9108 - 0.7242 * h + 0.0070 * h**2 - 0.00085 * h**3
        y = -(139.05 + 0.2 * v) / b
        vibration = 3737.761 * h - 84.8813 * h**2 + 0.5406 * h**3 - 0.0213 * h**4 - 0.0011 * h**5
        return vibration + b * (x - 1 + ladder * np.sqrt(x + y * (y - 4) / 4)) - 19.0e-4 * x**2

    parts = []
    for v, band in zip(range(2, 10), (0.7, 1.0, 1.1, 1.0, 0.9, 0.8, 0.6, 0.5), strict=True):
        for ladder, omega in ((-1, 1.5), (1, 0.5)):
            j = omega + np.arange(12)
            population = band * boltzmann(level(v, j, ladder) - level(v, np.array(1.5), -1), temperature)
            honl_london = {
                1: ((j + 1) ** 2 - omega**2) / (j + 1),
                0: omega**2 * (2 * j + 1) / (j * (j + 1)),
                -1: (j**2 - omega**2) / j,
            }
            for change, weight in honl_london.items():
                wavenumber = level(v, j, ladder) - level(v - 2, j + change, ladder)
                parts.append(Lines(wavenumber, weight * population))
    return joined(parts)


def water(temperature: float) -> Lines:
    """The 1.4, 1.9 and 2.7 µm bands, whose wings close in on H and K as the gas warms."""
    return _forest(((7250.0, 1.0), (5331.0, 1.0), (3756.0, 0.5)), 9000, 2200.0, 8.5, temperature)


def methane(temperature: float) -> Lines:
    """The 1.67 and 2.3 µm bands."""
    return _forest(((6005.0, 0.15), (4500.0, 0.3), (4300.0, 1.0)), 900, 500.0, 4.0, temperature)


def _forest(
    bands: tuple[tuple[float, float], ...], count: int, energy: float, reach: float, temperature: float
) -> Lines:
    """Lines from a level E lie about reach √E from their band's centre, as a rotor's do."""
    generator = np.random.default_rng(count)
    parts = []
    for centre, band in bands:
        lower = generator.gamma(1.5, energy, count)
        wavenumber = centre + reach * np.sqrt(lower) * generator.standard_normal(count)
        strength = band * generator.lognormal(0, 1.5, count) * boltzmann(lower, temperature)
        parts.append(Lines(wavenumber, strength * (1000 / temperature) ** 1.5))
    return joined(parts)
