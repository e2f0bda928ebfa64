"""Choosing a FITS file's reader from its header."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from importlib.metadata import entry_points
from typing import Any

from astropy.io import fits

from jaxrv.data.cube import Cube
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError
from jaxrv.io.cubes import generic, jwst, osiris
from jaxrv.io.instruments import INSTRUMENTS
from jaxrv.io.options import ReadSettings
from jaxrv.io.recorded import Recorded
from jaxrv.io.spectra import kpic

_Recognises = Callable[[fits.Header], bool]
_UserReader = tuple[str, _Recognises, Callable[[fits.HDUList], Cube | Spectrum]]

# Tried in this order.
_BUILT_IN: dict[str, Any] = {"osiris": osiris} | {each.name.lower(): each for each in INSTRUMENTS}
_BUILT_IN |= {"jwst": jwst, "kpic": kpic, "generic": generic}
_REGISTERED: dict[str, _UserReader] = {}


def register_reader(
    name: str, *, recognises: Callable[[fits.Header], bool], read: Callable[[fits.HDUList], Cube | Spectrum]
) -> None:
    """Teach ``read_exposure`` a FITS layout. The latest reader is tried first, before the built-in ones.

    Your instrument's files then work wherever jaxrv takes a file's name.

    Dask workers get it too. For the command line, a package names the module that calls this as an entry
    point of the group ``jaxrv.readers``.

    >>> def read(hdus):
    ...     seen = jaxrv.Observation(frame="barycentric", resolution=3000)
    ...     return jaxrv.Cube(hdus["LAMBDA"].data, hdus[0].data.T, observation=seen)
    >>> def recognises(header):
    ...     return header.get("INSTRUME") == "MYIFU"
    >>> jaxrv.register_reader("myifu", recognises=recognises, read=read)  # doctest: +SKIP

    Args:
        name: What the ``instrument`` option calls it. An earlier reader of that name is replaced.
        recognises: Whether a primary header is of this layout.
        read: Builds the data, in vacuum microns, from the open file. The user's date, position, site and
            frame are applied afterwards.
    """
    _REGISTERED.pop(name.lower(), None)
    _REGISTERED[name.lower()] = name, recognises, read


@cache
def _load_plugins() -> None:
    for plugin in entry_points(group="jaxrv.readers"):
        plugin.load()


def registered_readers() -> dict[str, _UserReader]:
    _load_plugins()
    return dict(_REGISTERED)


def use_readers(readers: dict[str, _UserReader]) -> None:
    """Take another process's ``registered_readers`` in place of this one's."""
    _load_plugins()
    _REGISTERED.clear()
    _REGISTERED.update(readers)


def describe_readers() -> dict[str, list[str]]:
    """Their source, so that a mended reader's results are redone. One with no source always is."""

    def source(function: Any) -> str:
        try:
            return inspect.getsource(inspect.getmodule(function) or function)
        except (OSError, TypeError):
            return repr(function)

    return {name: list(map(source, reader[1:])) for name, reader in registered_readers().items()}


def read_hdus(hdus: fits.HDUList, options: ReadSettings, name: str) -> Recorded:
    own = dict(reversed(registered_readers().items()))
    tests = {key: reader[1] for key, reader in own.items()}
    tests |= {key: module.recognises for key, module in _BUILT_IN.items() if key not in own}
    chosen = options.use("instrument") or next(
        (key for key in tests if tests[key](hdus[0].header)), "generic"
    )
    if (chosen := chosen.lower()) not in tests:
        raise FileError(name, f"no reader is named {options.instrument!r}; choose from {', '.join(tests)}")
    if chosen not in own:
        return _BUILT_IN[chosen].read(hdus, options, name)
    chosen, _, read = own[chosen]
    if not isinstance(data := read(hdus), Cube | Spectrum):
        raise FileError(name, f"reader {chosen!r} gave {type(data).__name__}, not a Cube or a Spectrum")
    observation = replace(data.observation, instrument=data.observation.instrument or chosen)
    fields: dict[str, Any] = vars(data) | {"observation": observation}
    return Recorded(**fields, layout=chosen, unit="um", medium="vacuum")
