"""A campaign's exposures × templates: which are stored already, which remain, and what they give."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from jaxrv.campaign import keys
from jaxrv.campaign.folders import slug
from jaxrv.campaign.jobs import Job, Outcome, Outcomes, Recipe, Target
from jaxrv.campaign.options import MODEL, SEARCH
from jaxrv.campaign.plan import Night, Plan
from jaxrv.campaign.progress import progress_bar
from jaxrv.campaign.resume import Fingerprints, reuse
from jaxrv.campaign.sequence import learns_pattern
from jaxrv.campaign.series import Series, plan_jobs, result_path, summarise, template_folders
from jaxrv.compute import Compute
from jaxrv.errors import InputError, warn


class Work:
    """``jobs`` is what remains to be done. The caller runs them and adds their results to ``outcomes``."""

    def __init__(
        self,
        plan: Plan,
        calibrations: Mapping[str, Path | None],
        compute: Compute,
        plots: bool,
        progress: bool,
    ) -> None:
        self.jobs: list[Job] = []
        self.outcomes: Outcomes = {}
        self._plan, self._plots, self._precision = plan, plots, compute.precision
        self._calibrations, self._fingerprints = calibrations, Fingerprints()
        self._folders: dict[str, dict[tuple[str, ...], Path]] = {}
        self._recipes: dict[str, dict[str, Recipe]] = {name: {} for name in plan.planets}
        self._targets: dict[str, list[tuple[Night, list[Target]]]] = {name: [] for name in plan.planets}
        groups = [(night, planet) for night in plan.nights for planet in night.science]
        with progress_bar(len(groups), "Checking inputs", "set", progress) as bar:
            for night, planet in groups:
                self._add(night, planet)
                bar.update()
        owners: dict[str, str] = {}
        for night, planet in groups:
            for file in night.science[planet]:
                other = owners.setdefault(os.path.realpath(file), planet)
                if other != planet and night.settings[planet]["at"] is None:
                    message = f"{file}: is listed for {other} and {planet}, and each takes its highest peak"
                    warn(message)

    def series(self, planet: str) -> tuple[Series, ...]:
        """Combine the planet's exposures for each template, and write the tables and figures."""
        found = []
        for index, (template, folder) in enumerate(self._folders[planet].items()):
            outcomes = [_named(self.outcomes[own[index]], night) for night, own in self._targets[planet]]
            nights = {
                label: recipe.described(list(template_folders(recipe, folder))[index])
                for label, recipe in self._recipes[planet].items()
            }
            found.append(
                summarise(
                    outcomes,
                    template,
                    folder,
                    settings={"nights": nights},
                    combining=self._plan.planets[planet].combining,
                    title=planet,
                    plots=self._plots,
                )
            )
        return tuple(found)

    def _add(self, night: Night, planet: str) -> None:
        recipe = self._recipes[planet][night.label] = self._recipe(night, planet)
        templates = template_folders(recipe, self._plan.out / "planets" / slug(planet))
        # Bands may have templates of their own; the n-th of each goes to the folder of the first night's.
        folders = self._folders.setdefault(planet, templates).values()
        uncalibrated = night.label in self._calibrations and self._calibrations[night.label] is None
        remaining: dict[str, list[Target]] = {}
        for file in night.science[planet]:
            own = []
            for template, folder in zip(templates, folders, strict=True):
                inputs = recipe.described(template) | {"file": file, "precision": self._precision}
                inputs["sequence"] = recipe.sequence if learns_pattern(recipe) else ()
                target = Target(template, result_path(file, folder), self._fingerprints.of(inputs))
                own.append(target)
                if uncalibrated:
                    self.outcomes[target] = Outcome.failure(file, InputError("its night has no calibration"))
                elif stored := reuse(file, target, self._plots):
                    self.outcomes[target] = stored
                else:
                    remaining.setdefault(file, []).append(target)
            self._targets[planet].append((night, own))
        self.jobs += plan_jobs(recipe, remaining, self._plots)

    def _recipe(self, night: Night, planet: str) -> Recipe:
        given = night.settings[planet]
        settings = {key: given[key] for key in (*MODEL, *SEARCH)}
        if made := self._calibrations.get(night.label):
            settings["calibration"] = str(made)
        reading = {key: given[key] for key in keys.READING if given[key] is not None}
        return Recipe(
            settings=settings,
            reading=reading,
            barycentric=given["barycentric"],
            sequence=night.science[planet],
        )


def _named(outcome: Outcome, night: Night) -> Outcome:
    return replace(outcome, exposure=replace(outcome.exposure, night=night.name))
