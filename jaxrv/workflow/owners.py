"""Refuse a campaign in which two companions that share their files would be given one peak."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations

from jaxrv.data.stack import Stack
from jaxrv.engine.sources import SAME_PLACE
from jaxrv.errors import InputError
from jaxrv.workflow.plan import Planet
from jaxrv.workflow.searches import Judged


def _refusal(first: str, second: str, where: str) -> InputError:
    return InputError(
        f"{where}: {first} and {second} take the same peak; say where each is, with at_sky = [EAST, NORTH] "
        f"or at = [X, Y] under [planets.{first}] and [planets.{second}]"
    )


def check_requests(planets: Mapping[str, Planet]) -> None:
    """Before any search: one file with one template, at one place or none, can give only one answer."""
    owners: dict[Hashable, str] = {}
    for name, recipe in ((name, recipe) for name, planet in planets.items() for recipe in planet.recipes):
        for file in recipe.files:
            request = os.path.realpath(file), recipe.templates[0], recipe.search.at, recipe.search.at_sky
            if (other := owners.setdefault(request, name)) != name:
                raise _refusal(other, name, file)


def check_peaks(searches: Mapping[str, Sequence[Judged]]) -> None:
    """Two templates or places can lead to one peak too. In a minority of files, the verdict deals with it."""
    peaks = {
        name: {
            (row.night, os.path.realpath(row.file)): (exposure.x, exposure.y)
            for row in rows
            if not (exposure := row.verdict.exposure).left_out
            and exposure.x is not None
            and exposure.y is not None
        }
        for name, rows in searches.items()
    }
    for first, second in combinations(peaks, 2):
        same: dict[str | None, list[bool]] = {}
        for key in sorted(peaks[first].keys() & peaks[second].keys()):
            same.setdefault(key[0], []).append(math.dist(peaks[first][key], peaks[second][key]) < SAME_PLACE)
        for night, shared in same.items():
            if 2 * sum(shared) >= len(shared):
                raise _refusal(first, second, f"night {night}")


def check_stacks(stacks: Mapping[str, Mapping[str, Sequence[Stack]]]) -> None:
    """The same for companions that only a night's stack shows."""
    for first, second in combinations(stacks, 2):
        for night in sorted(stacks[first].keys() & stacks[second].keys()):
            pair = stacks[first][night][0], stacks[second][night][0]
            files = [{os.path.realpath(row.file) for row in stack.exposures} for stack in pair]
            if all(stack.detected for stack in pair) and files[0] & files[1]:
                peaks = [stack.best for stack in pair]
                places = [(peak.raoff or peak.x or 0, peak.decoff or peak.y or 0) for peak in peaks]
                spaxel = 2 * (pair[0].raoff[1] - pair[0].raoff[0])
                if math.dist(*places) < SAME_PLACE * spaxel:
                    raise _refusal(first, second, f"the stack of night {night}")
