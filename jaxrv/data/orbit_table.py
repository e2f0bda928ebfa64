"""Measurements of companions' positions and radial velocities."""

import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

from jaxrv.data.posterior import RVPosterior
from jaxrv.data.units import in_unit
from jaxrv.errors import FileError, InputError

MJD_RANGE = (10_000.0, 200_000.0)
"""1886 to 2406: wide enough for any plate, and clear of decimal years and Julian dates."""
MAX_PLANETS = 25
MAX_MEASUREMENTS = 20_000


@dataclass(frozen=True)
class Measurement:
    """What every measurement has.

    Attributes:
        epoch: MJD, or an astropy ``Time``.
        planet: 1 for the first companion, and so on.
        instrument: A label; the fit gives every instrument the same zero point.
    """

    epoch: float
    planet: int
    _: KW_ONLY
    instrument: str = ""

    def _settle(self, **units: str) -> None:
        """Convert the named fields to floats in their units, and check every field."""
        values: dict[str, Any] = {name: in_unit(getattr(self, name), units[name], name) for name in units}
        values["epoch"] = getattr(self.epoch, "mjd", self.epoch)
        for name, value in values.items():
            vars(self)[name] = value = float(value)
            if not math.isfinite(value):
                raise InputError(f"{name} is {value}")
            if name.endswith("_err") and value <= 0:
                raise InputError(f"{name} must be positive, not {value:g}")
            if name == "correlation" and abs(value) >= 1:
                raise InputError(f"a correlation must lie strictly between -1 and 1, not {value:g}")
        if not MJD_RANGE[0] <= self.epoch <= MJD_RANGE[1]:
            raise InputError(f"epoch {self.epoch:.10g} is not an MJD between the years 1886 and 2406")
        if self.planet == 0:
            raise InputError("object 0 is the star, and the model fits only measurements of its companions")
        if self.planet not in range(1, MAX_PLANETS + 1):
            raise InputError(f"planets are numbered 1 to {MAX_PLANETS}, not {self.planet!r}")
        vars(self)["planet"] = int(self.planet)


@dataclass(frozen=True)
class RADec(Measurement):
    """An offset from the star in mas, east and north positive, with Gaussian errors."""

    raoff: float
    raoff_err: float
    decoff: float
    decoff_err: float
    correlation: float = 0.0

    def __post_init__(self) -> None:
        self._settle(raoff="mas", raoff_err="mas", decoff="mas", decoff_err="mas", correlation="")


@dataclass(frozen=True)
class SepPA(Measurement):
    """A separation in mas and a position angle in degrees east of north, with Gaussian errors."""

    sep: float
    sep_err: float
    pa: float
    pa_err: float
    correlation: float = 0.0

    def __post_init__(self) -> None:
        self._settle(sep="mas", sep_err="mas", pa="deg", pa_err="deg", correlation="")
        if self.sep <= 0:
            raise InputError(f"sep must be positive, not {self.sep:g}")


@dataclass(frozen=True)
class RadialVelocity(Measurement):
    """A companion's RV in km/s, positive receding.

    The error is Gaussian unless there is a ``posterior``. The fit then uses that, and ``rv`` and
    ``rv_err`` serve only figures and text tables.
    """

    rv: float
    rv_err: float
    posterior: RVPosterior | None = field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        self._settle(rv="km/s", rv_err="km/s")

    @classmethod
    def from_posterior(
        cls, epoch: float, planet: int, posterior: RVPosterior, *, instrument: str = ""
    ) -> Self:
        """An RV that enters the fit with its whole shape. The posterior's own prior must be flat."""
        return cls(epoch, planet, posterior.mean, posterior.std, posterior=posterior, instrument=instrument)


@dataclass(frozen=True, init=False)
class OrbitTable:
    """Everything measured in one system. Tables add, and the order of the rows never matters.

    Attributes:
        measurements: ``RADec``, ``SepPA`` and ``RadialVelocity``, sorted by planet and epoch.
        name: The file, or any label; messages and figures quote it.
    """

    measurements: tuple[Measurement, ...]
    name: str = field(compare=False)

    def __init__(self, measurements: Iterable[Measurement], *, name: str = "orbit table") -> None:
        rows = list(measurements)
        if not 0 < len(rows) <= MAX_MEASUREMENTS:
            raise FileError(name, f"needs 1 to {MAX_MEASUREMENTS:,} measurements, and has {len(rows):,}")
        if not all(isinstance(row, RADec | SepPA | RadialVelocity) for row in rows):
            raise FileError(name, "every measurement must be a RADec, a SepPA or a RadialVelocity")
        rows.sort(key=lambda row: (row.planet, row.epoch, repr(row)))
        vars(self).update(measurements=tuple(rows), name=name)

    def __add__(self, other: "OrbitTable") -> "OrbitTable":
        return OrbitTable(self.measurements + other.measurements, name=self.name)

    @property
    def planets(self) -> tuple[int, ...]:
        return tuple(sorted({row.planet for row in self.measurements}))

    @property
    def positions(self) -> tuple[RADec | SepPA, ...]:
        return tuple(row for row in self.measurements if isinstance(row, RADec | SepPA))

    @property
    def velocities(self) -> tuple[RadialVelocity, ...]:
        return tuple(row for row in self.measurements if isinstance(row, RadialVelocity))

    def without_rvs(self) -> "OrbitTable":
        if not self.positions:
            raise FileError(self.name, "has no astrometry, so nothing is left without the RVs")
        return OrbitTable(self.positions, name=self.name)
