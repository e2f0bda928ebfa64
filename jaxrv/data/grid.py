"""Model spectra on a full grid of atmosphere parameters."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

import numpy as np

from jaxrv.data import limits
from jaxrv.data.observation import Observation
from jaxrv.data.units import frozen, in_unit
from jaxrv.errors import FileError


@dataclass(frozen=True, init=False, eq=False)
class ModelGrid:
    """One spectrum at every combination of the axes' values. Axes given out of order are sorted.

    A fit of temperature or gravity interpolates in it. ``read_grid`` builds one from files, and you can from
    any arrays.

    >>> models = [jaxrv.simulate_planet(kelvin) for kelvin in (1000, 1400)]
    >>> grid = jaxrv.ModelGrid(models[0].wavelength, {"teff": [1000, 1400]}, [each.flux for each in models])
    >>> grid.axes["teff"].tolist()
    [1000.0, 1400.0]

    Attributes:
        wavelength: (n,) vacuum microns, ascending.
        axes: Each parameter's values, ascending, in the order of ``flux``'s leading dimensions.
        flux: (axes..., n) per unit wavelength, finite everywhere.
        name: The folder or file, or any label; messages quote it.
        observation: What its files state, of which the resolution and the medium count.
    """

    wavelength: np.ndarray
    axes: dict[str, np.ndarray]
    flux: np.ndarray
    name: str
    observation: Observation

    def __init__(
        self,
        wavelength: Any,
        axes: Mapping[str, Any],
        flux: Any,
        *,
        name: str = "grid",
        observation: Observation | None = None,
    ) -> None:
        wavelength = np.asarray(in_unit(wavelength, "micron", name), float)
        labelled = [(key, np.asarray(values, float)) for key, values in axes.items()]
        labelled.append(("wavelength", wavelength))
        for key, values in labelled:
            if values.ndim != 1 or np.unique(values[np.isfinite(values)]).size != max(values.size, 1):
                raise FileError(name, f"{key} must be a list of distinct, finite numbers")
        if wavelength.min() <= 0:
            raise FileError(name, "wavelengths must be positive")
        shape = tuple(values.size for _, values in labelled)
        if np.shape(flux) != shape:
            raise FileError(name, f"flux has shape {np.shape(flux)}; expected {shape}, wavelength last")
        limits.check_model_grid(shape, name)
        flux = np.asarray(flux, float)[np.ix_(*(np.argsort(values) for _, values in labelled))]
        flux.setflags(write=False)
        ascending = {key: frozen(np.sort(values)) for key, values in labelled[:-1]}
        refuse_holes(ascending, set(map(tuple, np.argwhere(np.isfinite(flux).all(-1)).tolist())), name)
        vars(self).update(wavelength=frozen(np.sort(wavelength)), axes=ascending, flux=flux, name=name)
        vars(self)["observation"] = replace(observation or Observation(), name=name)


def refuse_holes(axes: Mapping[str, np.ndarray], present: Collection[tuple[int, ...]], name: str) -> None:
    """Name the first few combinations of the axes' values whose indices are not ``present``."""
    if not (missing := math.prod(map(len, axes.values())) - len(present)):
        return
    holes = (place for place in product(*(range(own.size) for own in axes.values())) if place not in present)
    named = (
        ", ".join(f"{key}={axes[key][k]:g}" for key, k in zip(axes, hole, strict=True))
        for hole in islice(holes, 4)
    )
    raise FileError(
        name,
        f"{missing:,} of its {missing + len(present):,} models are missing or have gaps: {'; '.join(named)}"
        f"{'; ...' * (missing > 4)}. Add them, or select a part of the grid that is whole",
    )
