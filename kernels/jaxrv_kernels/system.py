"""A star and its companions, as Keplerian orbits in Jacobi coordinates."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier
from jax.typing import ArrayLike

from jaxrv_kernels.kepler import Elements, ephemeris, frequency


class Track(NamedTuple):
    """Offsets east and north in mas, and the RV in km/s, positive receding."""

    raoff: Array
    decoff: Array
    rv: Array


class System(NamedTuple):
    """Bodies with masses. Each companion orbits the barycentre of all that lies inside its orbit.

    The companions do not pull on each other, but each moves the star, from which the others are measured.
    It is a pytree, so use ``jax.vmap`` for many systems.

    Attributes:
        sma, ecc, aop, tau, inc, pan: (companions,), in au and degrees.
        masses: (companions,), in solar masses; None for massless ones.
        star_mass: In solar masses.
        parallax: In mas.
        tau_epoch: The MJD from which ``tau`` counts.
    """

    sma: Array
    ecc: Array
    aop: Array
    tau: Array
    inc: Array
    pan: Array
    masses: Array | None
    star_mass: Array
    parallax: Array
    tau_epoch: ArrayLike

    @staticmethod
    def from_names(
        values: Mapping[str, Any],
        planets: Sequence[int],
        tau_epoch: Any,
        stack: Callable[..., Any] = jnp.stack,
    ) -> "System":
        """From a fit's parameters. A planet that lacks an element, as coplanar ones may, has the first's."""

        def each(element: str) -> Array:
            first = values[f"{element}{planets[0]}"]
            return stack([values.get(f"{element}{planet}", first) for planet in planets], -1)

        masses, star = (each("m"), values["m0"]) if "m0" in values else (None, values["mtot"])
        return System(*map(each, System._fields[:6]), masses, star, values["plx"], tau_epoch)  # type: ignore[call-arg]

    @property
    def enclosed_mass(self) -> Array:
        """The mass that sets each period: the star's, the companion's, and that of any inside it."""
        total = self.star_mass + jnp.zeros_like(self.sma)
        for index, mass in enumerate(() if self.masses is None else self.masses):
            total += jnp.where(self.sma[index] <= self.sma, mass, 0)
        return total

    @property
    def period(self) -> Array:
        """In Julian years."""
        return 1 / (365.25 * frequency(self.sma, self.enclosed_mass))

    def _keplerian(self, epochs: ArrayLike) -> Track:
        own = (field[:, None] for field in (*self[:6], self.enclosed_mass))
        return Track(*ephemeris(Elements(*own, self.parallax), jnp.asarray(epochs) - self.tau_epoch))  # type: ignore[call-arg]

    def companions(self, epochs: ArrayLike) -> Track:
        """Relative to the star, (companions, n), at n MJDs.

        Massless companions can each have their own: ``epochs`` of shape (companions, n).
        """
        track = self._keplerian(epochs)
        if self.masses is None or len(self.masses) == 1:
            return track
        pulls = jnp.where(self.sma[:, None] < self.sma, (self.masses / self.enclosed_mass)[:, None], 0)
        pulls = optimization_barrier(pulls)[..., None]

        def perturbed(part: Array) -> Array:
            part = optimization_barrier(part)
            return optimization_barrier(
                sum((pull * own for pull, own in zip(pulls, part, strict=True)), part)
            )

        return Track(*map(perturbed, track))

    def star(self, epochs: ArrayLike) -> Track:
        """Relative to the barycentre, (n,), at n MJDs."""
        shares = jnp.zeros_like(self.sma) if self.masses is None else self.masses / self.enclosed_mass
        parts = (optimization_barrier(shares[:, None] * part) for part in self._keplerian(epochs))
        return Track(*(-sum(part, jnp.zeros((), part.dtype)) for part in parts))


@jax.jit
def tracks(systems: System, epochs: Array) -> tuple[Track, Track]:
    """The star's and the companions', for systems along a first axis."""
    return jax.vmap(lambda system: (system.star(epochs), system.companions(epochs)))(systems)
