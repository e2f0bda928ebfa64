"""Draws from the posterior of a system's orbits."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxrv.data.orbit_summary import PERIODS, UNITS, ParameterSummary, element_of, summarise
from jaxrv.data.orbit_table import MJD_RANGE, OrbitTable
from jaxrv.data.units import frozen
from jaxrv.errors import FileError, InputError

R_HAT_LIMIT = 1.01
_MAX_PREDICTIONS = 100_000_000


@dataclass(frozen=True, eq=False)
class OrbitPrediction:
    """Where a planet is, with one row for each draw and the shape of the epochs after it.

    Attributes:
        raoff, decoff: Mas east and north of the star.
        rv: Km/s, in the frame of the fitted RVs: with γ where that was fitted.
        relative_rv: Km/s, relative to the star.
    """

    raoff: np.ndarray
    decoff: np.ndarray
    rv: np.ndarray
    relative_rv: np.ndarray

    @property
    def sep(self) -> np.ndarray:
        return np.hypot(self.raoff, self.decoff)

    @property
    def pa(self) -> np.ndarray:
        """Degrees east of north."""
        return np.degrees(np.arctan2(self.raoff, self.decoff)) % 360


def at_fault(ess: Mapping[str, float], r_hat: Mapping[str, float], wanted: float) -> list[str]:
    """The parameters that have not converged. A fixed one has NaN for both numbers, and passes."""
    return [name for name in ess if ess[name] < wanted or r_hat[name] > R_HAT_LIMIT]


@dataclass(frozen=True, eq=False, kw_only=True)
class OrbitFit:
    """The result of ``fit_orbit``.

    Attributes:
        samples: (chains, draws) for each parameter, in au, degrees, mas, solar masses and km/s.
        chi2: (chains, draws).
        ess, r_hat: For each parameter.
        tau_epoch: The MJD from which ``tau`` counts.
        settings: The sampler's options and the priors, as plain JSON values.
    """

    table: OrbitTable
    samples: Mapping[str, np.ndarray]
    chi2: np.ndarray
    ess: Mapping[str, float]
    r_hat: Mapping[str, float]
    coplanar: bool
    tau_epoch: float
    settings: Mapping[str, Any]

    def __post_init__(self) -> None:
        samples = {name: frozen(draws) for name, draws in self.samples.items()}
        vars(self).update(samples=samples, chi2=frozen(self.chi2))

    @property
    def unconverged(self) -> list[str]:
        """The parameters with too few effective samples, or an R-hat above 1.01."""
        return at_fault(self.ess, self.r_hat, self.settings["ess"])

    @property
    def converged(self) -> bool:
        return not self.unconverged

    @property
    def status(self) -> str:
        """One sentence on why the sampler stopped."""
        steps = f"{self.settings['steps']:,} steps a chain"
        if self.converged:
            ess, r_hat = np.nanmin(list(self.ess.values())), np.nanmax(list(self.r_hat.values()))
            return f"converged after {steps}: smallest ESS {ess:,.0f}, largest R-hat {r_hat:.3f}"
        faults = (
            f"{name} (ESS {self.ess[name]:,.0f}, R-hat {self.r_hat[name]:.3f})" for name in self.unconverged
        )
        wanted = f"ESS {self.settings['ess']:,} and R-hat {R_HAT_LIMIT}"
        return f"not converged when the budget ended after {steps}; short of {wanted}: {', '.join(faults)}"

    @cached_property
    def summary(self) -> dict[str, ParameterSummary]:
        return {
            name: summarise(
                draws, period=PERIODS.get(element_of(name)), ess=self.ess[name], r_hat=self.r_hat[name]
            )
            for name, draws in self.samples.items()
        }

    def __str__(self) -> str:
        heads = ("median", "16%", "84%", "mode", "low", "high")
        lines = [f"{'':16}{''.join(f'{head:>11}' for head in heads)}{'ESS':>9}{'R-hat':>7}"]
        for name, s in self.summary.items():
            values = "".join(f"{value:11.5g}" for value in (s.median, s.q16, s.q84, s.mode, s.low, s.high))
            checks = f"{'fixed':>9}" if np.isnan(s.ess) else f"{s.ess:9.0f}{s.r_hat:7.3f}"
            lines.append(f"{name:7}{UNITS[element_of(name)]:9}{values}{checks}")
        return "\n".join([*lines, self.status])

    def elements(self, planet: int, draws: int | None = None) -> dict[str, np.ndarray]:
        """One planet's nine elements as flat arrays; ``draws`` takes an evenly spread subset."""
        if planet not in self.table.planets:
            raise FileError(self.table.name, f"has no planet {planet!r}, only {list(self.table.planets)}")
        if draws is not None and draws < 1:
            raise InputError(f"draws must be 1 or more, not {draws}")
        size = self.chi2.size
        chosen = np.linspace(0, size - 1, min(draws or size, size)).round().astype(int)
        absent = np.zeros(size)
        return {
            e: self.samples.get(f"{e}{planet}", self.samples.get(e, absent)).ravel()[chosen] for e in UNITS
        }

    def predict(self, epochs: Any, planet: int, *, draws: int | None = None) -> OrbitPrediction:
        """Positions and RVs at ``epochs`` (MJD, or an astropy ``Time``), for every draw or for ``draws``.

        A row is the same draw for every planet.
        """
        import jax

        from jaxrv_kernels.kepler import Elements, ephemeris

        mjd = np.asarray(getattr(epochs, "mjd", epochs), float)
        for wrong in mjd[~((mjd >= MJD_RANGE[0]) & (mjd <= MJD_RANGE[1]))]:
            raise InputError(f"epoch {wrong:.10g} is not an MJD between the years 1886 and 2406")
        orbit = Elements(**{name: values[:, None] for name, values in self.elements(planet, draws).items()})  # type: ignore[arg-type]
        if orbit.sma.size * mjd.size > _MAX_PREDICTIONS:
            raise InputError(f"{orbit.sma.size:,} draws at {mjd.size:,} epochs are too many; lower draws")
        with jax.enable_x64(True):
            east, north, rv = map(np.asarray, jax.jit(ephemeris)(orbit, mjd.ravel() - self.tau_epoch))
        return OrbitPrediction(
            *(part.reshape(-1, *mjd.shape) for part in (east, north, rv + orbit.gamma, rv))
        )
