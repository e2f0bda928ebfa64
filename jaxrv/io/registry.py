"""Choosing a FITS file's reader from its header."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from astropy.io import fits

from jaxrv.data.cube import Cube
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError
from jaxrv.io.cubes import generic, jwst, kmos, muse, osiris, spiffi
from jaxrv.io.options import ReadSettings
from jaxrv.io.recorded import Recorded
from jaxrv.io.spectra import kpic

_Recognises = Callable[[fits.Header], bool]
_Read = Callable[[fits.HDUList, ReadSettings, str], Recorded]

# Tried from the last to the first.
_READERS: dict[str, tuple[_Recognises, _Read]] = {
    "generic": (lambda header: True, generic.read),
    "kpic": (kpic.recognises, kpic.read),
    "jwst": (jwst.recognises, jwst.read),
    "kmos": (kmos.recognises, kmos.read),
    "muse": (muse.recognises, muse.read),
    "sinfoni": (spiffi.recognises, spiffi.read),
    "eris": (spiffi.recognises, spiffi.read),
    "osiris": (osiris.recognises, osiris.read),
}


def register_reader(
    name: str, *, recognises: Callable[[fits.Header], bool], read: Callable[[fits.HDUList], Cube | Spectrum]
) -> None:
    """Teach ``read_exposure`` a FITS layout. The latest reader is tried first, before the built-in ones.

    Args:
        name: What the ``instrument`` option calls it. An earlier reader of that name is replaced.
        recognises: Whether a primary header is of this layout.
        read: Builds the data, in vacuum microns, from the open file. The user's date, position, site and
            frame are applied afterwards.
    """

    def read_recorded(hdus: fits.HDUList, options: ReadSettings, path: str) -> Recorded:
        data = read(hdus)
        if not isinstance(data, Cube | Spectrum):
            raise FileError(path, f"reader {name!r} gave {type(data).__name__}, not a Cube or a Spectrum")
        observation = replace(data.observation, instrument=data.observation.instrument or name)
        fields: dict[str, Any] = vars(data) | {"observation": observation}
        return Recorded(**fields, layout=name, unit="um", medium="vacuum")

    _READERS.pop(name.lower(), None)
    _READERS[name.lower()] = recognises, read_recorded


def read_hdus(hdus: fits.HDUList, options: ReadSettings, name: str) -> Recorded:
    if options.instrument is None:
        read = next(read for recognises, read in reversed(_READERS.values()) if recognises(hdus[0].header))
    elif options.instrument.lower() in _READERS:
        read = _READERS[options.instrument.lower()][1]
    else:
        raise FileError(name, f"no reader is named {options.instrument!r}; choose from {', '.join(_READERS)}")
    return read(hdus, options, name)
