"""The jobs on one exposure: its search, and injections into it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from jaxrv.compute import JOB_BYTES, Compute
from jaxrv.data.combination import ExposureRV
from jaxrv.data.cube import Cube
from jaxrv.data.detection import Candidate, Detection
from jaxrv.data.preview import Preview
from jaxrv.data.recovery import Recovery
from jaxrv.data.spectrum import Spectrum
from jaxrv.engine.reduce import Reduction
from jaxrv.errors import InputError, held_warnings, warn_again
from jaxrv.io.options import split_options
from jaxrv.io.read import read_exposure, read_spectrum
from jaxrv.io.results.calibration import read_calibration
from jaxrv.io.results.detection import read_detection, write_detection
from jaxrv.io.results.recovery import read_trials, write_trials
from jaxrv.model.cache import Cache
from jaxrv.model.model import Model
from jaxrv.model.prepare import prepare
from jaxrv.notes import Note
from jaxrv.search.detect import detections
from jaxrv.search.inject import inject
from jaxrv.search.query import Query, grid_points
from jaxrv.search.search import FittedQuery, query, search_all
from jaxrv.settings.groups import InjectSettings
from jaxrv.settings.idle import idle
from jaxrv.workflow.executor import Job, Output
from jaxrv.workflow.figures import Figures, Stored
from jaxrv.workflow.ownership import remove, writing
from jaxrv.workflow.plan import Recipe, Template

_FIGURES = {"fit": "plot_best_fit", "map": "map_if_any", "rv": "plot_rv_curve"}  # the slowest first
# Of the host's memory at a job's peak. Beside a GPU it holds only the cube as read, and the maps.
_BYTES_A_PIXEL = {"cpu": 256, "gpu": 64}
_MODELS = Cache(3)
forget_models = _MODELS.clear


def figure_path(result: Path, kind: str) -> Path:
    return result.with_name(f"{result.stem}_{kind}.png")


def _as_drawn(result: Path) -> Detection:
    """Of its three maps only the S/N is needed whole, and each figure's helper is sent a copy."""
    largest = (found := read_detection(result)).log_likelihood_ratio.max(axis=-1, keepdims=True)
    return replace(found, log_likelihood_ratio=largest, flux=found.flux[..., :0])


def band_of(data: Cube | Spectrum) -> tuple[float, float]:
    """Rounded, so that exposures of one set-up share their model."""
    return float(f"{data.wavelength.min():.3g}"), float(f"{data.wavelength.max():.3g}")


def read_model(recipe: Recipe, templates: Template, near: tuple[float, float], cube: bool) -> Model:
    """Read the files that the recipe names. ``near`` is the data's band, which settles unstated units.

    Speckles are read as the exposures are, and so is an observed star, but for the date and for
    what describes a ``cube``.
    """
    settings, reading = recipe.model, recipe.reading.chosen() | {"near": near}
    if cube:
        reading |= dict.fromkeys(("host", "pointing_error", "instrument", "trace", "wavelength_file"))
    columns = [recipe.spectra.get(file) or read_spectrum(file, near=near) for file in templates]
    parts: dict[str, Any] = {"template": columns[0] if len(columns) == 1 else tuple(columns)}
    for name, options in ("transmission", {}), ("star", {}), ("star_observed", reading | {"date": None}):
        if file := getattr(settings, name):
            parts[name] = read_spectrum(file, **{"near": near} | options)
    parts["speckles"] = tuple(read_spectrum(file, **reading) for file in settings.speckles)
    parts["calibration"] = settings.calibration and read_calibration(settings.calibration)
    # Others of the command's files use what this one leaves idle.
    parts |= dict.fromkeys(idle(settings.changed(), settings, lambda: cube))
    return Model(**vars(settings) | parts)


@dataclass(frozen=True, kw_only=True)
class ExposureJob(Job):
    """``name`` is the exposure's file."""

    recipe: Recipe

    def load(self, compute: Compute) -> Any:
        data = read_exposure(self.name, **self.recipe.reading.chosen())
        files, near = tuple(file for output in self.outputs for file in output.template), band_of(data)

        def build() -> tuple[Model, list[Note]]:
            with held_warnings() as notes:
                return read_model(self.recipe, files, near, isinstance(data, Cube)), notes

        model, notes = _MODELS.get((self.recipe, files, near), build)
        warn_again(notes)
        with compute.scope():
            return self.ready(data, model, compute)

    def ready(self, data: Cube | Spectrum, model: Model, compute: Compute) -> Any:
        return data, model

    def footprint(self, loaded: Any, compute: Compute) -> int:
        pixels = (loaded.exposure.frame if isinstance(loaded, Query) else loaded[0]).flux.size
        if compute.devices()[0].platform == "cpu":
            return max(_BYTES_A_PIXEL["cpu"] * pixels, JOB_BYTES)
        return _BYTES_A_PIXEL["gpu"] * pixels

    @property
    def rv(self) -> np.ndarray:
        return grid_points(self.recipe.search.rv)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What stays in memory of one detection. ``path`` is None if the exposure failed."""

    exposure: ExposureRV
    path: Path | None = None
    candidates: tuple[Candidate, ...] = ()
    preview: Preview | None = None


@dataclass(frozen=True, kw_only=True)
class SearchJob(ExposureJob):
    """One output for each template."""

    pattern_removed: bool = False
    batched: ClassVar[bool] = True
    computes_on_device = False

    def files(self, output: Output) -> list[Path]:
        return [output.path, *(figure_path(output.path, kind) for kind in _FIGURES if self.plots)]

    def ready(self, data: Cube | Spectrum, model: Model, compute: Compute) -> Query:
        search, columns = self.recipe.search, model.columns()
        templates = [columns] if search.joint else [(column,) for column in columns]
        return query(
            prepare(data, model, barycentric=search.barycentric), templates, self.rv, search, compute
        )

    def together(self, loaded: Sequence[Query], compute: Compute, batch: int) -> Sequence[Any]:
        with compute.scope():
            return search_all(loaded, compute, batch)

    def compute(self, loaded: tuple[FittedQuery, list[Reduction]], compute: Compute) -> Any:
        return detections(*loaded, compute)

    def store(self, result: list[Detection], notes: list[Note]) -> list[Outcome]:
        shared = [note for note in notes if not any(note in each.notes for each in result)]
        outcomes = []
        for output, found in zip(self.outputs, result, strict=True):
            added = {"inputs": self.recipe.record(output.template), "fingerprint": output.fingerprint}
            settings = {**found.settings, **added, "pattern_removed": self.pattern_removed}
            found = replace(found, settings=settings, notes=(*shared, *found.notes))
            remove(figure_path(output.path, kind) for kind in _FIGURES)
            with writing(output.path) as scratch:
                write_detection(found, scratch)
            outcomes.append(self._outcome(found, output.path))
        return outcomes

    def recall(self, output: Output) -> Outcome | None:
        try:
            found = read_detection(output.path)
        except InputError:
            return None
        if found.settings.get("fingerprint") != output.fingerprint:
            return None
        warn_again(found.notes)
        seen = replace(found.observation, name=split_options(self.name)[0])
        return self._outcome(replace(found, observation=seen), output.path)

    def illustrate(self, output: Output, figures: Figures) -> None:
        found = Stored(_as_drawn, output.path)
        for kind, plot in _FIGURES.items() if self.plots else ():
            figures.complete(figure_path(output.path, kind), f"detection.{plot}", found)

    def _outcome(self, found: Detection, path: Path) -> Outcome:
        exposure = ExposureRV.from_detection(found)
        exposure = replace(exposure, night=self.recipe.night or exposure.night)
        return Outcome(exposure=exposure, path=path, candidates=found.candidates, preview=Preview.of(found))


@dataclass(frozen=True, kw_only=True)
class InjectJob(ExposureJob):
    """The trials in one exposure."""

    settings: InjectSettings

    def compute(self, loaded: tuple[Cube | Spectrum, Model], compute: Compute) -> None:
        options = {name: getattr(self.recipe.search, name) for name in ("threshold", "barycentric")}
        found = inject(loaded[0], loaded[1], self.rv, compute=compute, **options, **self.settings.chosen())
        with writing(self.outputs[0].path) as scratch:
            write_trials(found, scratch)

    def read(self, path: Path, result: None) -> Recovery:
        return read_trials(path)
