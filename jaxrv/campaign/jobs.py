"""The unit of work: one exposure against a few templates, in three stages that can overlap."""

import threading
import uuid
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

from jaxrv.calibrate.barycentric import Barycorrpy, Method
from jaxrv.campaign.folders import remove
from jaxrv.campaign.model import band_of, read_model
from jaxrv.campaign.options import MODEL, SEARCH
from jaxrv.campaign.values import grid_points
from jaxrv.compute import Compute
from jaxrv.data.combination import ExposureRV
from jaxrv.data.detection import Candidate, Detection
from jaxrv.data.limits import check_map
from jaxrv.errors import InputError
from jaxrv.io.detection import write_detection
from jaxrv.io.exposure import read_exposure
from jaxrv.model.model import Model
from jaxrv.model.prepare import Exposure, prepare
from jaxrv.search.detect import detect_each

_MODEL_LOCK = threading.Lock()


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How some exposures are read and searched. It names files, so it can travel to another process.

    Attributes:
        settings: Every key of ``options.MODEL`` and ``options.SEARCH``.
        token: Its identity, under which a process keeps the models that it has built.
    """

    settings: Mapping[str, Any] = field(compare=False)
    reading: Mapping[str, Any] = field(compare=False)
    barycentric: Method = field(compare=False)
    token: uuid.UUID = field(default_factory=uuid.uuid4)

    def described(self, template: tuple[str, ...]) -> dict[str, Any]:
        """As JSON values, for one of its templates."""
        method = asdict(self.barycentric) if isinstance(self.barycentric, Barycorrpy) else self.barycentric
        reading = {key: str(value) for key, value in self.reading.items()}
        return {**self.settings, **reading, "template": template, "barycentric": method}


@dataclass(frozen=True)
class Target:
    """One result: its template (several if fitted together), its file, and what identifies its inputs."""

    template: tuple[str, ...]
    path: Path
    fingerprint: str | None = None


@dataclass(frozen=True)
class Job:
    file: str
    recipe: Recipe
    targets: tuple[Target, ...]
    plots: bool


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What stays in memory of one result. ``path`` is None if the exposure failed."""

    exposure: ExposureRV
    path: Path | None = None
    candidates: tuple[Candidate, ...] = ()
    flux_unit: str = ""
    reused: bool = False

    @classmethod
    def of(cls, detection: Detection, path: Path) -> Self:
        exposure = ExposureRV.from_detection(detection)
        return cls(
            exposure=exposure, path=path, candidates=detection.candidates, flux_unit=detection.flux_unit
        )

    @classmethod
    def failure(cls, file: str, error: BaseException) -> Self:
        cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        cause = cause.removeprefix(f"{file}: ").removeprefix(f"{file}, ")
        return cls(
            exposure=ExposureRV(name=file, posterior=None, detected=False, left_out=f"failed: {cause}")
        )


Outcomes = dict[Target, Outcome]


def load(job: Job) -> Exposure:
    """Read and clean; safe on any thread."""
    data = read_exposure(job.file, **job.recipe.reading)
    check_map(
        (*data.flux.shape[:-1], grid_points(job.recipe.settings["rv"]).size, len(job.targets)), job.file
    )
    files = tuple(file for target in job.targets for file in target.template)
    with _MODEL_LOCK:
        model = _model(job.recipe, files, band_of(data))
    return prepare(data, model, barycentric=job.recipe.barycentric)


def search(job: Job, exposure: Exposure, compute: Compute) -> list[Detection]:
    settings, model = job.recipe.settings, exposure.model
    options = {name: settings[name] for name in SEARCH if name != "rv"}
    templates = [model.columns()] if settings["joint"] else model.columns()
    return detect_each(
        exposure, model, templates, grid_points(job.recipe.settings["rv"]), compute=compute, **options
    )


def store(job: Job, detections: list[Detection]) -> Outcomes:
    outcomes = {}
    for target, detection in zip(job.targets, detections, strict=True):
        added = {"inputs": job.recipe.described(target.template), "fingerprint": target.fingerprint}
        for figure in figure_paths(target.path).values():
            if figure.is_file():  # it shows an earlier result
                remove(figure)
        write_detection(replace(detection, settings={**detection.settings, **added}), target.path)
        if job.plots:
            draw(detection, target.path)
        outcomes[target] = Outcome.of(detection, target.path)
    return outcomes


def failed(job: Job, error: BaseException) -> Outcomes:
    return dict.fromkeys(job.targets, Outcome.failure(job.file, error))


def figure_paths(result: Path) -> dict[str, Path]:
    return {kind: result.with_name(f"{result.stem}_{kind}.png") for kind in ("map", "rv", "fit")}


def draw(detection: Detection, result: Path) -> None:
    """The figures that are not yet beside ``result``."""
    from jaxrv.plots.detection import plot_best_fit, plot_detection_map, plot_rv_curve
    from jaxrv.plots.save import save_figure

    plots = {"map": plot_detection_map, "rv": plot_rv_curve, "fit": plot_best_fit}
    for kind, path in figure_paths(result).items():
        if not path.exists() and (kind != "map" or detection.best.x is not None):
            save_figure(plots[kind](detection), path)


def forget_models() -> None:
    _model.cache_clear()


@lru_cache(maxsize=3)
def _model(recipe: Recipe, files: tuple[str, ...], near: tuple[float, float]) -> Model:
    settings = {name: recipe.settings[name] for name in MODEL} | {"template": files}
    return read_model(settings, near=near, reading=recipe.reading)
