"""Search files and combine their RVs: what ``jaxrv detect`` and ``jaxrv rv`` do."""

import os
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from jaxrv.calibrate.barycentric import Method
from jaxrv.campaign.folders import check_exists, check_writable
from jaxrv.campaign.jobs import Outcomes, Recipe, Target
from jaxrv.campaign.model import template_files
from jaxrv.campaign.options import COMBINE, MODEL, SEARCH, converted, defaults
from jaxrv.campaign.pipeline import run_here
from jaxrv.campaign.progress import progress_bar
from jaxrv.campaign.sequence import run_sequences
from jaxrv.campaign.series import Series, plan_jobs, result_path, summarise, template_folders
from jaxrv.compute import Compute
from jaxrv.errors import InputError
from jaxrv.io.files import PathLike


def search_files(
    files: PathLike | Iterable[PathLike],
    out: PathLike,
    *,
    combine: bool = True,
    reading: Mapping[str, Any] | None = None,
    barycentric: Method = "astropy",
    compute: Compute | None = None,
    plots: bool = True,
    progress: bool = False,
    **settings: Any,
) -> list[Series]:
    """Search each cube or spectrum, store its maps in ``out``, and combine the RVs.

    Args:
        combine: False only lists the candidates.
        reading: Options of ``read_exposure`` for ``files``.
        settings: The fields of ``Model``, with files for spectra; ``joint``; and the options of ``detect``
            and ``combine``, with ``rv`` as (low, high, step). docs/commands.md lists them.

    Returns:
        One series for each template, or one in all if they are fitted jointly.
    """
    out, compute = Path(out), compute or Compute()
    names = [os.fspath(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    if not names:
        raise InputError("there is no file to search")
    options = {**MODEL, **SEARCH, **COMBINE}
    chosen = defaults(options) | converted(settings, options, "settings")
    combining = {name: chosen.pop(name) for name in COMBINE}
    chosen["template"] = template_files(chosen)
    for name in (*names, *chosen["template"]):
        check_exists(name)
    check_writable(out)

    recipe = Recipe(settings=chosen, reading=dict(reading or {}), barycentric=barycentric)
    folders = template_folders(recipe, out)
    targets = {name: [Target(each, result_path(name, folders[each])) for each in folders] for name in names}
    distinct = {name: targets[name] for name in {own[0]: name for name, own in targets.items()}.values()}
    jobs = list(plan_jobs(replace(recipe, sequence=tuple(distinct)), distinct, plots))
    outcomes: Outcomes = {}
    label = f"Searching on {compute.describe()}"
    with (
        progress_bar(len(distinct) * len(folders), label, "map", progress) as bar,
        closing(
            run_sequences(jobs, partial(run_here, compute=compute, keep_going=False), out, progress)
        ) as finished,
    ):
        for some in finished:
            outcomes |= some
            bar.update(len(some))
    return [
        summarise(
            [outcomes[targets[name][index]] for name in names],
            template,
            folder,
            settings=recipe.described(template),
            combining=combining if combine else None,
            plots=plots,
        )
        for index, (template, folder) in enumerate(folders.items())
    ]
