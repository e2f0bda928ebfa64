"""Settings as typed on a command line, read from TOML or passed from Python, turned into one form."""

import glob
import math
import os
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any
from unicodedata import normalize

from jaxrv.data.limits import check_rv_grid

if TYPE_CHECKING:
    import numpy as np

Converter = Callable[[Any], Any]


def number(value: Any) -> float:
    try:
        result = float(value.replace("−", "-") if isinstance(value, str) else value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result) or isinstance(value, bool) or hasattr(value, "unit"):
        raise ValueError(f"{value!r} is not a finite number")
    return result


def not_negative(value: Any) -> float:
    if number(value) < 0:
        raise ValueError(f"must be 0 or more, not {value}")
    return number(value)


def positive(value: Any) -> float:
    if number(value) <= 0:
        raise ValueError(f"must be above 0, not {value}")
    return number(value)


def integer(value: Any) -> int:
    if not not_negative(value).is_integer():
        raise ValueError(f"{value!r} is not a whole number")
    return value if isinstance(value, int) else int(number(value))


def boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{value!r} is neither true nor false, written without quotes")
    return value


def one_of(*names: str) -> Converter:
    def choice(value: Any) -> str:
        if str(value).lower() not in names:
            raise ValueError(f"{value!r} is not one of {', '.join(names)}")
        return str(value).lower()

    return choice


def text(value: Any) -> str:
    """A label. TOML reads an unquoted 2010-07-15 as a date, which serves as well."""
    if isinstance(value, list | dict | bool) or not str(value).strip():
        raise ValueError(f"{value!r} is not a name")
    return str(value).strip()


def numbers(value: Any, form: str) -> tuple[float, ...]:
    """As many numbers as ``form``, such as LO:HI, has parts; from text of that form or a list."""
    parts = value.split(":") if isinstance(value, str) else value
    if isinstance(parts, Real | dict) or not hasattr(parts, "__len__") or len(parts) != form.count(":") + 1:
        raise ValueError(f"{value!r} is not of the form {form}")
    return tuple(map(number, parts))


def interval(value: Any) -> tuple[float, ...]:
    low, high = numbers(value, "LO:HI")
    if not 0 <= low < high:
        raise ValueError(f"{low:g}:{high:g} must run from a lower wavelength to a higher")
    return low, high


def place(value: Any) -> tuple[float, ...]:
    return numbers(value, "X:Y")


def grid(value: Any) -> tuple[float, ...]:
    """(low, high, step), checked against the limits before any array exists."""
    low, high, step = numbers(value, "LO:HI:STEP")
    typed = f"{low:g}:{high:g}:{step:g}"
    if not (step > 0 and high - low >= 2 * step * (1 - 1e-9)):
        raise ValueError(f"{typed} must rise from LO to HI in at least two positive steps")
    check_rv_grid((high - low) / step + 1, typed)
    return low, high, step


def grid_points(grid: tuple[float, float, float]) -> "np.ndarray":
    """Both ends are included: a step that does not divide the range is shortened until it does."""
    import numpy as np

    low, high, step = grid
    return np.linspace(low, high, math.ceil((high - low) / step - 1e-6) + 1)


def file(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in os.fspath(value):
        raise ValueError(f"{value!r} is not a file name")
    return os.fspath(value)


def files(value: Any) -> tuple[str, ...]:
    return tuple(map(file, value if isinstance(value, list | tuple) else [value]))


def matching(name: str, folder: str = "") -> list[str]:
    """The files that a name or a pattern means, seen from ``folder``, each with the name's ``::options``."""
    name = os.path.expanduser(name)
    if os.path.exists(os.path.join(folder, name)):
        return [os.path.join(folder, name)]
    pattern, mark, options = name.partition("::")
    # Editors and file systems differ on whether an accented letter is one character or two.
    for spelling in (pattern, normalize("NFC", pattern), normalize("NFD", pattern)):
        literal = os.path.exists(os.path.join(folder, spelling))
        found = [spelling] if literal else glob.glob(spelling, root_dir=folder or None, recursive=True)
        if found:
            return [os.path.join(folder, each) + mark + options for each in sorted(found)]
    if glob.has_magic(pattern):
        raise ValueError(f"no file matches {os.path.join(folder, pattern)}")
    return [os.path.join(folder, name)]
