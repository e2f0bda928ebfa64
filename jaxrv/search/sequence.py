"""What a sequence of exposures teaches about the detector."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxrv.compute import Compute
from jaxrv.data.cube import Cube
from jaxrv.data.flux import with_light
from jaxrv.model.model import Model
from jaxrv.model.patch import fit_with_sources
from jaxrv.model.pattern import Imprint, fixed_patterns
from jaxrv.model.prepare import Exposure, prepare
from jaxrv.model.sources import Templates
from jaxrv.search.engine import Engine
from jaxrv.search.search import check_search, rv_grid
from jaxrv.search.survey import survey
from jaxrv.settings.groups import Method


def imprint(
    exposure: Exposure, templates: Sequence[Templates], rv: np.ndarray, compute: Compute
) -> Imprint | None:
    """None for a spectrum, or for the paper's model."""
    check_search(exposure, templates, rv)
    if not exposure.is_cube or (sheet := exposure.patches[0].sheet) is None:
        return None
    with compute.scope():
        seeds = survey(exposure, templates, rv, Engine(compute))
        return Imprint.of(exposure, *fit_with_sources(sheet, seeds, exposure.correction))


def remove_pattern(
    cubes: Iterable[Cube],
    model: Model,
    rv: Any = None,
    *,
    barycentric: Method = "astropy",
    compute: Compute | None = None,
) -> list[Cube]:
    """A night's cubes, less each pixel's fixed error of gain and level. The commands do this themselves.

    Such errors are the same in every cube, so they do not average down as noise does. Each cube is corrected
    from the others in which the sky lies elsewhere, as the star, a bright companion or the headers show.
    With fewer than five cubes, no dithers or no pattern, they come back as they were.

    >>> cubes = jaxrv.remove_pattern(night.science, model)
    >>> len(cubes)
    2
    """
    cubes, grid, compute = list(cubes), rv_grid(rv), compute or Compute()
    with compute.scope():
        imprints = [
            imprint(prepare(cube, model, barycentric=barycentric), [model.columns()], grid, compute)
            for cube in cubes
        ]
    patterns: dict[int, list[np.ndarray]] = {}
    for index, part in fixed_patterns(imprints.__getitem__, len(imprints)):
        patterns.setdefault(index, []).append(part)
    for index, parts in patterns.items():
        cubes[index] = with_light(cubes[index], -np.concatenate(parts).reshape(cubes[index].flux.shape))
    return cubes
