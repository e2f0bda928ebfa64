"""The orbit model (paper, section 6) as a numpyro model."""

import cmath
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array

from jaxrv.data.orbit_summary import parameter_names
from jaxrv.data.orbit_table import OrbitTable, RADec, SepPA
from jaxrv.errors import InputError, warn
from jaxrv.orbit.likelihood import compare, observations, rv_chi2
from jaxrv.orbit.priors import Prior, element_prior, planet_priors
from jaxrv.orbit.target import GAMMA, Target
from jaxrv.settings.groups import OrbitSettings
from jaxrv_kernels.kepler import Elements


class OrbitModel:
    """Keplerian orbits of massless planets about one star. Calling it runs it as a numpyro model.

    A prior is a numpyro distribution, a Gaussian's ``(mean, sd)``, or a number that fixes the value.

    Args:
        mass: The prior on the total mass, in solar masses.
        parallax: The prior on the parallax, in mas.
        systemic_rv: The prior on γ in km/s, for absolute RVs. Without it RVs are relative to the star.
        coplanar: Whether the planets share ``inc`` and ``pan``.
        priors: Replacements for the paper's priors, by element (``"ecc"``) or by element and planet
            (``"ecc2"``). Angles are in degrees, and their priors wrap.
        tau_epoch: The MJD from which ``tau`` counts.
    """

    def __init__(
        self,
        table: OrbitTable,
        *,
        mass: Prior,
        parallax: Prior,
        systemic_rv: Prior | None = None,
        coplanar: bool = False,
        priors: Mapping[str, Prior] | None = None,
        tau_epoch: float = OrbitSettings.tau_epoch,
    ) -> None:
        if not isinstance(table, OrbitTable):
            raise InputError(f"expected an OrbitTable, not {type(table).__name__}; see read_orbit_table")
        self.table, self.tau_epoch = table, OrbitSettings(tau_epoch=tau_epoch).tau_epoch
        self.coplanar = bool(coplanar) and len(table.planets) > 1
        self._absolute = systemic_rv is not None
        with jax.enable_x64(True):
            self._priors = planet_priors(priors or {}, table.planets, self.coplanar) | {
                "mtot": (element_prior("mtot", mass, "mass"),),
                "plx": (element_prior("plx", parallax, "parallax"),),
                "gamma": (
                    element_prior("gamma", 0.0 if systemic_rv is None else systemic_rv, "systemic_rv"),
                ),
            }

    @property
    def names(self) -> list[str]:
        """The parameters. ``gamma`` is one only with both a systemic RV and RVs to measure it."""
        return parameter_names(self.table.planets, self._absolute and bool(self.table.velocities))

    def _target(self) -> Target:
        """The same posterior in the form that the built-in samplers take."""
        priors = [self._priors[element] for element in Elements._fields]
        if "gamma" not in self.names:
            priors[GAMMA] = (element_prior("gamma", 0.0, "systemic_rv"),)
        epochs, places = zip(*(_centroid(self.table, planet) for planet in self.table.planets), strict=True)
        anchor, bearing = np.array(epochs)[:, None] - self.tau_epoch, np.angle(max(places, key=abs), deg=True)
        return Target(observations(self.table, self.tau_epoch), tuple(priors), anchor, bearing, self.coplanar)

    def __call__(self) -> dict[str, Array]:
        """Sample the parameters, add the factor ``"orbit"`` (−χ²/2), and return the parameters by name."""
        if jnp.result_type(float) != jnp.float64:
            message = "orbits are imprecise in float32; call numpyro.enable_x64() before sampling this model"
            warn(message)
        target, names = self._target(), self.names
        values: dict[str, Array] = {}
        rows, physical = [], jnp.array(True)
        for row, (element, priors) in enumerate(zip(Elements._fields, target.priors, strict=True)):
            drawn: list[Array] = []
            for index, planet in enumerate(self.table.planets):
                name, prior = element if row >= 6 else f"{element}{planet}", priors[index % len(priors)]
                repeated = index > 0 and row >= target.own_rows
                if repeated or prior.distribution is None:
                    value = drawn[0] if repeated else jnp.asarray(prior.centre)
                    if name in names and name not in values:
                        values[name] = jnp.asarray(numpyro.deterministic(name, value))
                else:
                    values[name] = value = jnp.asarray(numpyro.sample(name, prior.distribution))
                physical &= prior.allows(value)
                drawn.append(jnp.where(prior.allows(value), value, prior.centre))
            rows.append(jnp.stack(drawn)[:, None])
        orbit = Elements(*rows)
        chi2, relative = compare(target.data, orbit)
        chi2 += rv_chi2(target.data, relative, orbit.gamma)
        numpyro.factor("orbit", jnp.where(physical, -0.5 * chi2.sum(), -jnp.inf))
        return {name: values[name] for name in names}


def _centroid(table: OrbitTable, planet: int) -> tuple[float, complex]:
    """The epoch at which the position is best known, and about where it then lies (north + i east)."""
    rows = []
    for row in table.positions:
        if row.planet == planet and isinstance(row, RADec):
            rows.append(
                (row.epoch, complex(row.decoff, row.raoff), math.hypot(row.raoff_err, row.decoff_err))
            )
        elif row.planet == planet and isinstance(row, SepPA):
            error = math.hypot(row.sep_err, row.sep * math.radians(row.pa_err))
            rows.append((row.epoch, cmath.rect(row.sep, math.radians(row.pa)), error))
    rows = rows or [(row.epoch, 0j, 1.0) for row in table.velocities if row.planet == planet]
    epochs, places, errors = map(np.array, zip(*rows, strict=True))
    return np.average(epochs, weights=errors**-2), np.average(places, weights=errors**-2)
