"""What jaxrv understood of a file."""

from contextlib import suppress
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from jaxrv.data.dates import iso_date
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import FileError
from jaxrv.io.files import open_bytes
from jaxrv.io.options import split_options
from jaxrv.io.read import understand
from jaxrv.model.pointing import checked_sky

_SIMULATED, _CARD, _MOST_CARDS = b"SIMULATE=T", 80, 360


def inspect_file(source: Any, **options: Any) -> dict[str, Any]:
    """Read a cube or spectrum as ``read_exposure`` does, and describe it in plain JSON types.

    Run it on a new kind of file before a long search: a wrong unit, medium or frame shifts every RV.

    ``None`` is unknown. ``notes`` lists what had to be assumed, which ``read_exposure`` gives as warnings.
    Of a cube with over ten million pixels only a sample is read, from which ``masked_share`` is estimated.

    >>> files = jaxrv.write_night(night, "night")
    >>> found = jaxrv.inspect_file(files.science[0])
    >>> found["layout"], found["file_medium"], found["frame"], found["notes"]
    ('OSIRIS cube', 'vacuum', 'topocentric', [])
    """
    reading = understand(source, options, "spaxels")
    data = reading.data
    field = understand(source, options, "channels").data if reading.thinned else data
    sky, notes = (data.observation.sky, []) if isinstance(field, Spectrum) else checked_sky(field)
    observation = asdict(replace(data.observation, sky=sky))
    del observation["medium"], observation["conflicts"]  # The notes tell of both.
    steps = np.diff(np.log(data.wavelength))
    if isinstance(data, Spectrum):
        kind, axes, orders = "spectrum", ["wavelength"], np.unique(data.order).size
        steps = steps[np.diff(data.order) == 0]
    else:
        kind, axes, orders = "cube", ["x", "y", "wavelength"], 1
    return {
        "file": observation.pop("name"),
        "kind": kind,
        "layout": reading.layout,
        "axes": axes,
        "shape": [*field.flux.shape[:-1], data.wavelength.size],
        "orders": orders,
        "wavelength_range": [float(data.wavelength.min()), float(data.wavelength.max())],
        "step_kms": SPEED_OF_LIGHT * float(np.median(steps)) if steps.size else None,
        "file_wavelength_unit": reading.unit,
        "file_medium": reading.medium,
        "file_flux_per": reading.flux_per,
        "has_errors": data.error is not None,
        "masked_share": 1 - float(field.good.mean()),
        "date": None if observation["mjd"] is None else iso_date(observation["mjd"]),
        **observation,
        "notes": [*reading.notes, *notes],
    }


def is_simulated(source: str) -> bool:
    """Whether its FITS header says so. Only the file's start is read."""
    with suppress(FileError), open_bytes(split_options(source)[0]) as stream:
        start = stream.read(_CARD * _MOST_CARDS)
        cards = (start[at : at + _CARD].replace(b" ", b"") for at in range(0, len(start), _CARD))
        return any(card.startswith(_SIMULATED) for card in cards)
    return False
