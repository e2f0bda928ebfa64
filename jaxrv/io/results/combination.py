"""A combination as one FITS file (docs/file-formats.md)."""

from jaxrv.data.columns import cards
from jaxrv.data.combination import Combination
from jaxrv.io.files import PathLike
from jaxrv.io.results.container import open_result, posteriors_hdu, stored_posterior, write_fits
from jaxrv.io.results.json import restored, stored, stored_notes

_MEMBERS = ("exposures", "nights")


def write_combination(combination: Combination, path: PathLike) -> None:
    """Store the result with the posterior of every exposure and night, ready to be combined again.

    The FITS file holds no maps, so it is small enough to pass on with a paper.

    >>> jaxrv.write_combination(combination, "combination.fits")
    """
    groups = {name: getattr(combination, name) for name in _MEMBERS}
    meta = stored(combination, "posterior")
    meta |= {name: [stored(each, "posterior") for each in members] for name, members in groups.items()}
    groups = {"posterior": [combination]} | groups
    hdus = [posteriors_hdu(name.upper(), [each.posterior for each in own]) for name, own in groups.items()]
    write_fits(path, "combination", cards(combination), meta, hdus)


def read_combination(path: PathLike) -> Combination:
    """The combination that ``write_combination``, ``jaxrv rv`` or ``jaxrv run`` stored.

    Its exposures can be combined again, with other options or with later nights.

    >>> jaxrv.write_combination(combination, "combination.fits")
    >>> stored = jaxrv.read_combination("combination.fits")
    >>> jaxrv.combine(stored.exposures, scale_errors=False).n_used
    2
    """
    with open_result(path, "combination") as (hdus, meta):
        for name in _MEMBERS:
            for index, member in enumerate(meta[name]):
                member |= {"posterior": stored_posterior(hdus[name], index), "notes": stored_notes(member)}
        return restored(Combination, meta | {"posterior": stored_posterior(hdus["posterior"], 0)})
