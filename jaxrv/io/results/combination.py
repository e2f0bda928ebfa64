"""A combination as one FITS file (docs/file-formats.md)."""

from dataclasses import fields
from typing import Any

from jaxrv.data.combination import Combination, ExposureRV, ExposureScene, NightlyRV
from jaxrv.io.files import PathLike
from jaxrv.io.results.container import open_result, posteriors_hdu, stored_posterior, write_fits
from jaxrv.io.results.json import stored_notes
from jaxrv.notes import Reason

_META = ("reduced_chi2", "error_scale", "log_bayes_factor", "nightly_error", "settings")


def write_combination(combination: Combination, path: PathLike) -> None:
    """Store the result with the posterior of every exposure and night, ready to be combined again.

    The FITS file holds no maps, so it is small enough to pass on with a paper.

    >>> jaxrv.write_combination(combination, "combination.fits")
    """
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
    groups = {"posterior": [combination]} | groups
    hdus = [posteriors_hdu(name.upper(), [each.posterior for each in own]) for name, own in groups.items()]
    write_fits(path, "combination", cards, meta, hdus)


def read_combination(path: PathLike) -> Combination:
    """The combination that ``write_combination``, ``jaxrv rv`` or ``jaxrv run`` stored.

    Its exposures can be combined again, with other options or with later nights.

    >>> jaxrv.write_combination(combination, "combination.fits")
    >>> stored = jaxrv.read_combination("combination.fits")
    >>> jaxrv.combine(stored.exposures, scale_errors=False).n_used
    2
    """
    with open_result(path, "combination") as (hdus, meta):

        def members(name: str, kind: type) -> tuple[Any, ...]:
            return tuple(
                kind(posterior=stored_posterior(hdus[name], at), **each) for at, each in enumerate(meta[name])
            )

        for row in meta["exposures"]:
            row["notes"], row["cause"] = stored_notes(row), row.get("cause") and Reason(row["cause"])
            row.pop("warnings", None)
            if scene := row.get("scene"):
                row["scene"] = ExposureScene(**scene)
        return Combination(
            posterior=stored_posterior(hdus["posterior"], 0),
            exposures=members("exposures", ExposureRV),
            nights=members("nights", NightlyRV),
            flags=tuple(meta.get("flags", ())),
            **{name: meta[name] for name in _META},
        )


def _scalars(member: ExposureRV | NightlyRV) -> dict[str, Any]:
    return {field.name: getattr(member, field.name) for field in fields(member) if field.name != "posterior"}
