"""Size limits, far above real use. Call the checks before allocating."""

import math
from collections.abc import Sequence

from jaxrv.errors import FileError

MAX_CUBE_PIXELS = 1_000_000_000
"""A whole MUSE cube has 380 million; an OSIRIS cube 2 million."""

MAX_TABLE_ROWS = 20_000_000
"""A PHOENIX high-resolution model has 1.6 million."""

MAX_TABLE_CELLS = 100_000_000
MAX_TEXT_BYTES = 1_000_000_000
MAX_LINE_LENGTH = 100_000
MAX_FITS_BYTES = 16_000_000_000

MAX_EXPANSION, SMALL_BYTES = 100, 250_000_000
"""Noise hardly compresses, so only a file that unpacks to few bytes may be a hundredth of that size."""

MAX_RVS = 1_000_000
"""The paper's grid has 600."""

MAX_MAP_POINTS = 500_000_000
"""Spaxels × RVs × templates. The paper's maps have 730,000."""

MAX_MODEL_GRID_POINTS = 1_000_000_000
"""Models × wavelengths in an atmosphere grid."""


def _check(count: float, limit: int, what: str, name: object, advice: str) -> None:
    if not count <= limit:
        raise FileError(name, f"{count:,.0f} {what} exceed the limit of {limit:,}; {advice}")


def check_cube(shape: Sequence[int], name: object) -> None:
    _check(math.prod(map(float, shape)), MAX_CUBE_PIXELS, "pixels", name, "crop the cube")


def check_table(rows: int, columns: int, name: object) -> None:
    _check(rows, MAX_TABLE_ROWS, "rows", name, "keep only the rows that you need")
    _check(rows * columns, MAX_TABLE_CELLS, "cells", name, "keep only the columns that you need")


def check_unpacked(size: int, packed: int, name: object) -> None:
    """Of a FITS file of ``packed`` bytes."""
    _check(size, MAX_FITS_BYTES, "bytes", name, "keep only the HDUs that you need")
    advice = f"its {packed:,} bytes can hold little but padding. If it is real data, decompress it first"
    _check(size, max(SMALL_BYTES, MAX_EXPANSION * packed), "unpacked bytes", name, advice)


def check_rv_grid(count: float, name: object = "RV grid") -> None:
    """``count`` may be a float such as ``(hi - lo) / step``, even an infinite one."""
    _check(count, MAX_RVS, "velocities", name, "use a narrower range or a larger step")


def check_map(shape: Sequence[int], name: object) -> None:
    """``shape`` is (x, y, RVs), with any further factor such as the number of templates."""
    advice = "use fewer velocities or templates, or crop the cube"
    _check(math.prod(map(float, shape)), MAX_MAP_POINTS, "map points", name, advice)


def check_model_grid(shape: Sequence[int], name: object) -> None:
    advice = "read a narrower wavelength range or fewer models"
    _check(math.prod(map(float, shape)), MAX_MODEL_GRID_POINTS, "grid points", name, advice)
