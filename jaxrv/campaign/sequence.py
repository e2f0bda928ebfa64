"""A first pass over each night's cubes, from which each learns its pixels' fixed pattern."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from jaxrv.campaign.jobs import Job, Outcomes, Recipe, read_imprint
from jaxrv.campaign.progress import progress_bar
from jaxrv.io.atomic import atomic_path
from jaxrv.model.pattern import FEWEST_EXPOSURES, fixed_patterns

Runner = Callable[[Sequence[Job]], Generator[Outcomes, None, None]]

_LONGEST = 48  # exposures: a longer sequence gains little, and its detector may have changed


def learns_pattern(recipe: Recipe) -> bool:
    settings = recipe.settings
    cubes = len(recipe.sequence) >= FEWEST_EXPOSURES
    return bool(cubes and settings["fit_pattern"] and settings["fit_field"] and not settings["paper"])


def run_sequences(
    jobs: Sequence[Job], run: Runner, out: Path, progress: bool
) -> Generator[Outcomes, None, None]:
    """Yield each job's outcomes. A sequence's follow its first pass, which uses ``out`` as scratch."""
    if single := [job for job in jobs if not learns_pattern(job.recipe)]:
        yield from run(single)
    for recipe in filter(learns_pattern, dict.fromkeys(job.recipe for job in jobs)):
        for some in np.array_split(np.arange(len(recipe.sequence)), -(-len(recipe.sequence) // _LONGEST)):
            files = [recipe.sequence[index] for index in some]
            if own := [job for job in jobs if job.recipe == recipe and job.file in files]:
                with TemporaryDirectory(prefix=".pattern-", dir=out) as scratch:
                    patterns = _patterns(files, recipe, run, Path(scratch), progress)
                    yield from run([replace(job, pattern=patterns.get(job.file)) for job in own])


def _patterns(
    files: Sequence[str], recipe: Recipe, run: Runner, scratch: Path, progress: bool
) -> dict[str, Path]:
    """Where each file's pattern is. A file that fails here is left for its own job to report."""
    paths = [scratch.resolve() / f"{index}.imprint" for index in range(len(files))]
    first = [
        Job(file, recipe, (), plots=False, imprint=path) for file, path in zip(files, paths, strict=True)
    ]
    with (
        progress_bar(len(first), "Learning the pixels", "file", progress) as bar,
        closing(run(first)) as done,
    ):
        for _ in done:
            bar.update()
    patterns = {}
    for index, pattern in fixed_patterns(lambda index: read_imprint(paths[index]), len(paths)):
        patterns[files[index]] = paths[index].with_suffix(".npy")
        with atomic_path(patterns[files[index]]) as path, path.open("wb") as stream:
            np.save(stream, pattern)
    return patterns
