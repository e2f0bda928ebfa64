"""Stacks of stored detections: what ``jaxrv stack`` does, and a campaign's stage."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from jaxrv.compute import Compute
from jaxrv.data.cube import Cube
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.stack import InjectedPlanet, Stack, StackedExposure
from jaxrv.errors import held_warnings
from jaxrv.io.results.detection import read_detection
from jaxrv.io.results.stack import write_stack
from jaxrv.model.model import Model
from jaxrv.search.query import Query
from jaxrv.search.search import fit_fields
from jaxrv.search.stacking.check import OnDemand, checked, planets_at_limit, with_planets
from jaxrv.search.stacking.stack import stack_judged
from jaxrv.settings.groups import CombineSettings, StackSettings
from jaxrv.workflow.driver import Driver
from jaxrv.workflow.executor import Failure
from jaxrv.workflow.exposures import SearchJob
from jaxrv.workflow.ownership import writing
from jaxrv.workflow.plan import Planet, template_name
from jaxrv.workflow.searches import Judged, folders_of, search, search_jobs
from jaxrv.workflow.store import fingerprint, slug


@dataclass(frozen=True, kw_only=True)
class PlantedSearchJob(SearchJob):
    """The search of a cube with planets added."""

    planets: tuple[InjectedPlanet, ...]
    row: StackedExposure
    seed: int

    def ready(self, data: Cube | Spectrum, model: Model, compute: Compute) -> Query:
        assert isinstance(data, Cube)
        with held_warnings():
            (fit,) = fit_fields([super().ready(data, model, compute)], compute)
        return super().ready(with_planets(data, fit, self.planets, self.row, self.seed), model, compute)


def stack_night(
    driver: Driver,
    planet: Planet,
    searches: Sequence[Sequence[Judged]],
    settings: StackSettings,
    night: str = "",
) -> list[Stack]:
    """Stack the night's stored detections for each template, and write the files and figures."""
    named, recipes = {}, [recipe for recipe in planet.recipes if (recipe.night or "") == night]
    for index, folder in enumerate(folders_of(driver, planet)):
        rows = [row for row in searches[index] if (row.night or "") == night]
        found = stack_judged(
            OnDemand(read_detection, [row.outcome.path for row in rows]),
            [row.verdict for row in rows],
            recipes[0].search,
            planet.combining or CombineSettings(),
            settings.throughput_scatter,
            driver.here,
        )
        if settings.inject and index == 0:
            found = _with_check(driver, replace(planet, recipes=tuple(recipes)), rows, found, settings)
        records = {recipe.label: recipe.record(recipe.templates[index]) for recipe in recipes}
        about: dict[str, Any] = {
            "template": list(recipes[0].templates[index]),
            "file": str(path := _stack_path(folder, night)),
        }
        found = replace(found, settings={**found.settings, **about, "inputs": records})
        with writing(path) as scratch:
            write_stack(found, scratch)
        driver.figures.draw(path.with_suffix(".png"), "stack.plot_stack", found)
        named[f"{index + 1}. {template_name(about['template'])}"] = found
    if len(named) > 1:
        driver.figures.draw(molecule_maps_path(driver, planet, night), "stack.plot_molecule_maps", named)
    return list(named.values())


def stack_night_files(driver: Driver, planet: Planet, night: str = "") -> list[Path]:
    stacks = [_stack_path(folder, night) for folder in folders_of(driver, planet)]
    figures = [path.with_suffix(".png") for path in stacks]
    return stacks + figures + [molecule_maps_path(driver, planet, night)] * (len(stacks) > 1)


def _stack_path(folder: Path, night: str) -> Path:
    return folder / f"stack{_suffix(night)}.fits"


def molecule_maps_path(driver: Driver, planet: Planet, night: str = "") -> Path:
    return driver.out / planet.folder / f"molecule_maps{_suffix(night)}.png"


def _suffix(night: str) -> str:
    return f"_{slug(night)}" if night else ""


def _with_check(
    driver: Driver, planet: Planet, searches: Sequence[Judged], found: Stack, settings: StackSettings
) -> Stack:
    """Search again with planets of the first template added, in a folder of their own."""
    planets = tuple(planets_at_limit(found, settings.inject))
    rows = dict(zip((row.file for row in searches), found.exposures, strict=True))
    again = tuple(
        replace(
            own,
            files=tuple(file for file in own.files if planets and not rows[file].left_out),
            model=replace(own.model, template=own.templates[0]),
        )
        for own in planet.recipes
    )
    planted, jobs = replace(planet, recipes=again, folder=planet.folder / "injected"), []
    for seed, job in enumerate(search_jobs(driver, planted)):
        (output,), row = job.outputs, rows[job.name]
        digest = fingerprint(output.fingerprint, list(map(asdict, planets)), asdict(row), seed)
        outputs = (replace(output, fingerprint=digest),)
        own: dict[str, Any] = {"planets": planets, "row": row, "seed": seed}
        jobs.append(PlantedSearchJob(name=job.name, outputs=outputs, recipe=job.recipe, **own))
    with held_warnings():  # The first search has given them.
        search(driver, jobs)
    paths = {row.file: row.outcome.path for row in searches}
    for job in jobs:
        if isinstance(result := driver.results.pop(job.outputs[0].path), Failure):
            raise result.error
        paths[job.name] = result.path
    plain = OnDemand(read_detection, [row.outcome.path for row in searches])
    changed = OnDemand(read_detection, [paths[row.file] for row in searches])
    return checked(found, planets, plain, changed, [row.verdict for row in searches], driver.here)
