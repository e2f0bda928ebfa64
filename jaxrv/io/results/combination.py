"""A combination as one FITS file (docs/file-formats.md)."""

from dataclasses import fields
from typing import Any

import numpy as np

from jaxrv.data.combination import Combination, ExposureRV, NightlyRV
from jaxrv.data.posterior import RVPosterior
from jaxrv.io.files import PathLike
from jaxrv.io.results.container import open_result, table_hdu, write_fits

_META = ("reduced_chi2", "error_scale", "log_bayes_factor", "nightly_error", "settings")


def write_combination(combination: Combination, path: PathLike) -> None:
    """Store the result with the posterior of every exposure and night, ready to be combined again."""
    cards = {
        "RV": (combination.rv, "[km/s] barycentric"),
        "RV_ERR": (combination.error, "[km/s] including ERRSCALE"),
        "NUSED": (combination.n_used, "exposures"),
        "REDCHI2": (combination.reduced_chi2, "before scaling"),
        "FLAGS": (" ".join(combination.flags), ""),
        "ERRSCALE": (combination.error_scale, "factor on every error"),
    }
    meta = {name: getattr(combination, name) for name in (*_META, "flags")}
    groups: dict[str, Any] = {"exposures": combination.exposures, "nights": combination.nights}
    meta |= {name: [_scalars(each) for each in members] for name, members in groups.items()}
    hdus = [_posteriors(name, members) for name, members in ({"posterior": [combination]} | groups).items()]
    write_fits(path, "combination", cards, meta, hdus)


def read_combination(path: PathLike) -> Combination:
    """The combination that ``write_combination``, ``jaxrv rv`` or ``jaxrv run`` stored."""
    with open_result(path, "combination") as (hdus, meta):

        def posterior(name: str, index: int) -> Any:
            rows = hdus[name].data
            own = rows["index"] == index
            return RVPosterior(rows["rv"][own], rows["log_density"][own]) if own.any() else None

        def members(name: str, kind: type) -> tuple[Any, ...]:
            return tuple(kind(posterior=posterior(name, at), **each) for at, each in enumerate(meta[name]))

        return Combination(
            posterior=posterior("posterior", 0),
            exposures=members("exposures", ExposureRV),
            nights=members("nights", NightlyRV),
            flags=tuple(meta.get("flags", ())),
            **{name: meta[name] for name in _META},
        )


def _scalars(member: ExposureRV | NightlyRV) -> dict[str, Any]:
    return {field.name: getattr(member, field.name) for field in fields(member) if field.name != "posterior"}


def _posteriors(name: str, members: Any) -> Any:
    """The posteriors end to end, each row labelled with its member's index."""
    present = {at: each.posterior for at, each in enumerate(members) if each.posterior}
    columns = {
        "index": (np.repeat(list(present), [each.rv.size for each in present.values()]), None),
        "rv": (np.concatenate([each.rv for each in present.values()]), "km/s"),
        "log_density": (np.concatenate([each.log_density for each in present.values()]), None),
    }
    return table_hdu(name.upper(), columns)
