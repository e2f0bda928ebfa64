"""Reading a grid of atmosphere models from a folder or from xarray."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxrv.data import limits
from jaxrv.data.grid import ModelGrid, refuse_holes
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError, InputError, warn
from jaxrv.io.options import ReadSettings, split_options
from jaxrv.io.read import understand
from jaxrv.io.recorded import Recorded, convert
from jaxrv.io.spectra import netcdf
from jaxrv.io.spectra.grid_parameters import known_parameters, match_pattern
from jaxrv.io.spectra.roles import role

_Span = tuple[float, float]
_Selection = Mapping[str, float | _Span]


def read_grid(
    source: Any,
    *,
    pattern: str | None = None,
    select: _Selection | None = None,
    wavelength_range: _Span | None = None,
    **options: Any,
) -> ModelGrid:
    """Read model spectra that fill a grid. Parameters with a single value are not among its axes.

    A fit of the atmosphere needs one. Whole libraries are large, so read only the parameters and wavelengths
    that you need. A missing model is refused, and never interpolated over.

    >>> for kelvin in (1000, 1200, 1400):
    ...     rows = [[2.1, kelvin], [2.2, kelvin], [2.3, kelvin]]
    ...     np.savetxt(f"T{kelvin}.txt", rows, header="wavelength_vacuum_um flux")
    >>> jaxrv.read_grid(".", pattern="T{teff}.txt", select={"teff": (1100, 1500)}).axes["teff"].tolist()
    [1200.0, 1400.0]

    Args:
        source: A folder of model files; or a NetCDF file or xarray object whose flux has a wavelength
            dimension and one dimension, with coordinates, for each parameter.
        pattern: The files' names, as in ``"model_T{teff}_g{logg}*.txt"``. Sonora, SAND, PHOENIX and BT-Settl
            files need none, nor do FITS files with TEFF and LOGG.
        select: The part to read: a value or an inclusive (low, high) for any of the parameters.
        wavelength_range: Microns to keep. Leave room for the Doppler shift and the broadening.
        options: As for ``read_exposure``; they apply to every model.
    """
    options = {"near": wavelength_range} | options
    if isinstance(source, str | os.PathLike):
        name, attached = split_options(source)
        if Path(name).is_dir():
            grid, notes = _from_folder(name, pattern, select or {}, wavelength_range, options | attached)
        else:
            with netcdf.open_dataset(name) as dataset:
                grid, notes = _from_xarray(dataset, name, select or {}, wavelength_range, options | attached)
    elif hasattr(source, "coords"):
        dataset = source if hasattr(source, "data_vars") else source.to_dataset(name="flux")
        grid, notes = _from_xarray(dataset, "grid", select or {}, wavelength_range, options)
    else:
        raise InputError(f"grid: expected a folder, a file or an xarray object, not {type(source).__name__}")
    for note in dict.fromkeys(notes):
        warn(note, file=grid.name)
    return grid


def _selected(values: Any, wanted: float | _Span) -> Any:
    low, high = np.broadcast_to(wanted, 2)
    return (values >= low - 1e-6 * abs(low)) & (values <= high + 1e-6 * abs(high))


def _check_selection(select: _Selection, known: set[str], name: str) -> None:
    if unknown := set(select) - known:
        raise FileError(name, f"has no parameter {unknown.pop()!r}; it has {', '.join(sorted(known))}")


def _window(wavelength: np.ndarray, span: _Span | None, name: str) -> slice:
    """The samples in the span, and one beyond each end."""
    if span is None:
        return slice(None)
    if not wavelength[0] <= span[0] < span[1] <= wavelength[-1]:
        raise FileError(
            name,
            f"covers {wavelength[0]:g} to {wavelength[-1]:g} µm, "
            f"which does not hold {span[0]:g} to {span[1]:g}",
        )
    return slice(np.searchsorted(wavelength, span[0], "right") - 1, np.searchsorted(wavelength, span[1]) + 1)


def _list_models(folder: str, pattern: str | None, select: _Selection) -> dict[Path, dict[str, float]]:
    files = sorted(path for path in Path(folder).rglob("[!.]*") if path.is_file())
    found = {path: match_pattern(pattern, path.name) if pattern else known_parameters(path) for path in files}
    models = {path: values for path, values in found.items() if values}
    if not models:
        fault = (
            f"matches {pattern!r}" if pattern else "is of a known family; describe their names with pattern="
        )
        raise FileError(folder, f"none of its {len(files)} files {fault}")
    _check_selection(select, set().union(*models.values()), folder)
    for key, wanted in select.items():
        models = {
            path: values for path, values in models.items() if _selected(values.get(key, np.nan), wanted)
        }
    if not models:
        raise FileError(folder, f"holds no model with {dict(select)}")
    return models


def _from_folder(
    folder: str, pattern: str | None, select: _Selection, span: _Span | None, options: dict[str, Any]
) -> tuple[ModelGrid, list[str]]:
    models = _list_models(folder, pattern, select)
    first = next(iter(models))
    for path, values in models.items():
        if differing := values.keys() ^ models[first].keys():
            raise FileError(
                folder,
                f"only one of {first.name} and {path.name} has {differing.pop()}; "
                "keep one kind with select= or pattern=",
            )
    axes = {key: np.unique([values[key] for values in models.values()]) for key in models[first]}
    axes = {key: values for key, values in axes.items() if values.size > 1}
    shape = tuple(values.size for values in axes.values())
    places: dict[tuple[int, ...], Path] = {}
    for path, values in models.items():
        place = tuple(int(np.searchsorted(axes[key], values[key])) for key in axes)
        if places.setdefault(place, path) != path:
            raise FileError(folder, f"{places[place].name} and {path.name} have the same parameters")
    refuse_holes(axes, places, folder)

    notes: list[str] = []
    spectra, seen = {}, None
    for place, path in places.items():
        reading = understand(path, options)
        notes += reading.notes
        seen = seen if seen and not seen.medium else reading.data.observation  # an unknown medium stays
        spectra[place] = _samples(reading.data, span)
        limits.check_model_grid((*shape, spectra[place][0].size), folder)
    low, high = max(own[0] for own, _ in spectra.values()), min(own[-1] for own, _ in spectra.values())
    wavelength = max((own[(own >= low) & (own <= high)] for own, _ in spectra.values()), key=len)
    if wavelength.size < 2:
        raise FileError(folder, "its models share no range of wavelengths")
    if not all(np.array_equal(own, wavelength) for own, _ in spectra.values()):
        notes.append(
            "its models are sampled differently, and were interpolated onto the finest one's wavelengths"
        )
    flux = np.empty((*shape, wavelength.size))
    for place in places:
        flux[place] = np.interp(wavelength, *spectra.pop(place))
    return ModelGrid(wavelength, axes, flux, name=folder, observation=seen), notes


def _samples(model: Any, span: _Span | None) -> tuple[np.ndarray, np.ndarray]:
    """Ascending wavelengths in the span and their flux, NaN in gaps."""
    name = model.observation.name
    if not isinstance(model, Spectrum) or np.any(np.diff(model.wavelength) <= 0):
        raise FileError(name, "is not a single spectrum without overlapping orders")
    keep = _window(model.wavelength, span, name)
    return model.wavelength[keep].copy(), np.where(model.good[keep], model.flux[keep], np.nan)


def _from_xarray(
    dataset: Any, name: str, select: _Selection, span: _Span | None, stated: dict[str, Any]
) -> tuple[ModelGrid, list[str]]:
    # ForMoSA numbers its axes, and names them in an attribute.
    named = enumerate(np.atleast_1d(dataset.attrs.get("par", [])).tolist(), 1)
    try:
        dataset = dataset.rename({f"par{k}": str(key) for k, key in named if f"par{k}" in dataset.dims})
    except ValueError:
        raise FileError(name, "its attribute par must give each axis a name of its own") from None
    coordinate = netcdf.wavelength_variable(dataset, name)
    (spectral,) = coordinate.dims
    along = [item for key, item in dataset.items() if spectral in item.dims and key != coordinate.name]
    along = [item for item in along if role(str(item.name)) == "flux"] or along
    if len(along) != 1:
        raise FileError(name, "needs one variable named flux along its wavelengths")
    flux = along[0].transpose(..., spectral)
    limits.check_table(max(flux.shape), 1, name)
    _check_selection(select, set(flux.dims[:-1]), name)
    axes: dict[str, np.ndarray] = {}
    for key in flux.dims[:-1]:
        if key not in dataset.variables:
            raise FileError(name, f"its dimension {key} has no coordinate values")
        values = netcdf.as_column(dataset[key], name).load()
        rows = np.flatnonzero(_selected(values, select.get(key, (-np.inf, np.inf))))
        if not rows.size:
            raise FileError(name, f"holds no model with {key} = {select.get(key)}")
        flux = flux.isel({key: rows if rows.size > 1 else rows[0]})
        axes |= {str(key): values[rows]} if rows.size > 1 else {}
    # The first model takes the usual conversion, which settles the wavelengths and the kind of flux.
    column, flux_unit = netcdf.as_column(coordinate, name), netcdf.as_column(flux, name).unit
    raw = column.load()
    if not np.all(raw > 0) or np.unique(raw).size < raw.size:
        raise FileError(name, "its wavelengths must be distinct positive numbers")
    first = Recorded(
        layout="xarray",
        wavelength=raw,
        unit=column.unit,
        medium=netcdf.stated_medium(dataset, coordinate),
        flux=np.nan_to_num(np.asarray(flux[(0,) * len(axes)], float), nan=1),
        order=np.arange(raw.size),  # keeps the samples in the file's order
        observation=Observation(flux_unit=flux_unit),
    )
    reading = convert(first, ReadSettings.of(name, stated), name)
    wavelength, seen = reading.data.wavelength, reading.data.observation
    factor = wavelength ** (-2.0 * (reading.flux_per == "frequency"))
    ascending = np.argsort(wavelength)
    rows = np.sort(ascending[_window(wavelength[ascending], span, name)])
    limits.check_model_grid((*flux.shape[:-1], rows.size), name)
    values = np.asarray(flux.isel({spectral: rows}), float) * factor[rows]
    return ModelGrid(wavelength[rows], axes, values, name=name, observation=seen), list(reading.notes)
