"""An orbit fit as NetCDF in ArviZ's layout, and its summary as ECSV."""

import io
import json
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from jaxrv.data.orbit_fit import OrbitFit
from jaxrv.data.orbit_summary import UNITS, element_of
from jaxrv.data.orbit_table import (
    KnownMJD,
    Measurement,
    OrbitTable,
    ProperMotions,
    RADec,
    RadialVelocity,
    SepPA,
)
from jaxrv.data.posterior import RVPosterior
from jaxrv.errors import FileError, InputError
from jaxrv.io.atomic import atomic_path
from jaxrv.io.files import PathLike, first_bytes
from jaxrv.io.results.container import FORMAT_VERSION
from jaxrv.io.results.json import plain
from jaxrv.version import __version__

_KINDS = {kind.__name__: kind for kind in (RADec, SepPA, RadialVelocity)}
_DRAWS = ("chain", "draw")


def _record(fit: OrbitFit, product: str) -> dict[str, Any]:
    return {
        "product": product,
        "format_version": FORMAT_VERSION,
        "inference_library": "jaxrv",
        "inference_library_version": __version__,
        "table": fit.table.name.encode(errors="replace").decode(),
        "coplanar": int(fit.coplanar),
        "tau_epoch": fit.tau_epoch,
        "converged": int(fit.converged),
        "status": fit.status,
        "settings": json.dumps(dict(fit.settings)),
        "faults": json.dumps(fit.faults),
        "warnings": json.dumps(fit.warnings),
        "hgca": json.dumps(fit.hgca and plain(vars(fit.hgca))),
    }


def _as_json(row: Measurement) -> dict[str, Any]:
    values = {field.name: getattr(row, field.name) for field in fields(row)}
    if posterior := values.pop("posterior", None):
        values["posterior"] = {"rv": posterior.rv.tolist(), "log_density": posterior.log_density.tolist()}
    return {"kind": type(row).__name__, **values}


def _from_json(values: dict[str, Any]) -> Measurement:
    if "posterior" in values:
        values["posterior"] = RVPosterior(**values["posterior"])
    values["epoch"] = KnownMJD(values["epoch"])
    return _KINDS[values.pop("kind")](**values)


def write_orbit_fit(fit: OrbitFit, path: PathLike) -> None:
    """Write a file that ``arviz.from_netcdf`` and ``read_orbit_fit`` both open."""
    import h5netcdf
    import h5py

    record = _record(fit, "jaxrv orbit fit")
    groups = {"posterior": fit.samples, "sample_stats": {"chi2": fit.chi2}}
    # HDF5 reports a full disk badly, so the file is built in memory.
    with atomic_path(path) as scratch:
        memory = io.BytesIO()
        with h5netcdf.File(memory, "w") as file:
            file.attrs.update(record)
            for title, arrays in groups.items():
                group = file.create_group(title)
                group.attrs.update(record)
                group.dimensions = dict(zip(_DRAWS, fit.chi2.shape, strict=True))
                for name, size in zip(_DRAWS, fit.chi2.shape, strict=True):
                    group.create_variable(name, (name,), data=np.arange(size))
                for name, draws in arrays.items():
                    variable = group.create_variable(name, _DRAWS, data=draws)
                    if name in fit.samples:
                        unit = UNITS[element_of(name)]
                        variable.attrs.update(units=unit or "1", ess=fit.ess[name], r_hat=fit.r_hat[name])
            group = file.create_group("observed_data")
            rows = [json.dumps(_as_json(row)) for row in fit.table.measurements]
            group.dimensions = {"row": len(rows)}
            group.create_variable("measurement", ("row",), h5py.string_dtype())[:] = np.array(rows, object)
        scratch.write_bytes(memory.getbuffer())


def read_orbit_fit(path: PathLike) -> OrbitFit:
    """Read what ``write_orbit_fit`` wrote."""
    import h5netcdf

    if not first_bytes(path).startswith(b"\x89HDF"):
        raise FileError(path, "is not a NetCDF-4 file")
    try:
        with h5netcdf.File(path, "r", decode_vlen_strings=True) as file:
            return _read(file, path)
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise FileError(path, f"the orbit fit is truncated or damaged ({error})") from None


def _read(file: Any, path: PathLike) -> OrbitFit:
    record = dict(file.attrs)
    if record.get("product") != "jaxrv orbit fit":
        raise FileError(path, "is not an orbit fit written by jaxrv")
    if record["format_version"] > FORMAT_VERSION:
        raise FileError(
            path,
            f"has format version {record['format_version']}, and this jaxrv reads up to "
            f"{FORMAT_VERSION}; upgrade jaxrv",
        )
    rows = [_from_json(json.loads(row)) for row in file["observed_data/measurement"][:]]
    variables = {
        name: variable for name, variable in file["posterior"].variables.items() if name not in _DRAWS
    }
    hgca = json.loads(record.get("hgca", "null"))
    return OrbitFit(
        table=OrbitTable(rows, name=str(record["table"])),
        samples={name: variable[:] for name, variable in variables.items()},
        chi2=file["sample_stats/chi2"][:],
        ess={name: float(variable.attrs["ess"]) for name, variable in variables.items()},
        r_hat={name: float(variable.attrs["r_hat"]) for name, variable in variables.items()},
        coplanar=bool(record["coplanar"]),
        tau_epoch=float(record["tau_epoch"]),
        settings=json.loads(record["settings"]),
        hgca=hgca and ProperMotions(**hgca),
        faults=tuple(json.loads(record.get("faults", "[]"))),
        warnings=tuple(json.loads(record.get("warnings", "[]"))),
    )


def write_orbit_summary(fit: OrbitFit, path: PathLike) -> None:
    """One row for each parameter, with the fields of ``ParameterSummary``. The modes are in its ``meta``."""
    from astropy.table import Table

    apart = fit.apart
    rows = [
        {"parameter": name, "unit": UNITS[element_of(name)], **asdict(s)} for name, s in fit.summary.items()
    ]
    modes = [
        {
            "weight": mode.weight,
            **{name: [own.q16, own.median, own.q84] for name, own in mode.summary.items() if name in apart},
        }
        for mode in fit.modes
    ]
    with atomic_path(path) as scratch:
        Table(rows, meta=_record(fit, "jaxrv orbit summary") | {"modes": modes}).write(
            scratch, format="ascii.ecsv"
        )
