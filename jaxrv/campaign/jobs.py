"""The unit of work: one exposure against a few templates, in three stages that can overlap."""

import threading
import uuid
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from jaxrv.calibrate.barycentric import Barycorrpy, Method
from jaxrv.campaign.folders import remove
from jaxrv.campaign.model import band_of, read_model
from jaxrv.campaign.options import MODEL, SEARCH
from jaxrv.campaign.values import grid_points
from jaxrv.compute import Compute
from jaxrv.data.combination import ExposureRV
from jaxrv.data.cube import Cube
from jaxrv.data.detection import Candidate, Detection
from jaxrv.data.limits import check_map
from jaxrv.errors import InputError
from jaxrv.io.atomic import atomic_path
from jaxrv.io.read import read_exposure
from jaxrv.io.results.detection import write_detection
from jaxrv.model.model import Model
from jaxrv.model.pattern import Imprint, without_pattern
from jaxrv.model.prepare import Exposure, prepare
from jaxrv.search.detect import detect_each
from jaxrv.search.sequence import imprint

TEMPLATES_A_JOB = 8
_MODEL_LOCK = threading.Lock()


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """How some exposures are read and searched. It names files, so it can travel to another process.

    Attributes:
        settings: Every key of ``options.MODEL`` and ``options.SEARCH``.
        sequence: All its files, from which each may learn the pixels' pattern.
        token: Its identity, under which a process keeps the models that it has built.
    """

    settings: Mapping[str, Any] = field(compare=False)
    reading: Mapping[str, Any] = field(compare=False)
    barycentric: Method = field(compare=False)
    sequence: tuple[str, ...] = field(compare=False, default=())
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
    """With ``imprint``, a first pass that only writes that file. ``pattern`` holds what to subtract."""

    file: str
    recipe: Recipe
    targets: tuple[Target, ...]
    plots: bool
    imprint: Path | None = None
    pattern: Path | None = None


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


def load(job: Job) -> Exposure | None:
    """Read, and fit the field; safe on any thread. A spectrum gives None in a first pass."""
    data = read_exposure(job.file, **job.recipe.reading)
    if job.imprint and not isinstance(data, Cube):
        return None
    check_map(
        (*data.flux.shape[:-1], grid_points(job.recipe.settings["rv"]).size, len(job.targets)), job.file
    )
    if job.pattern and isinstance(data, Cube):
        data = without_pattern(data, np.load(job.pattern))
    files = tuple(file for target in job.targets for file in target.template)
    files = (
        files or job.recipe.settings["template"][: None if job.recipe.settings["joint"] else TEMPLATES_A_JOB]
    )
    with _MODEL_LOCK:
        model = _model(job.recipe, files, band_of(data))
    return prepare(data, model, barycentric=job.recipe.barycentric)


def search(job: Job, exposure: Exposure | None, compute: Compute) -> list[Detection] | Imprint | None:
    if exposure is None:
        return None
    settings, model, rv = job.recipe.settings, exposure.model, grid_points(job.recipe.settings["rv"])
    templates = [model.columns()] if settings["joint"] else [(column,) for column in model.columns()]
    if job.imprint:
        return imprint(exposure, templates, rv, compute)
    options = {name: settings[name] for name in SEARCH if name not in ("rv", "fit_pattern")}
    return detect_each(exposure, model, templates, rv, compute=compute, **options)


def read_imprint(path: Path) -> Imprint | None:
    if not path.exists():
        return None
    with np.load(path) as stored:
        arrays = dict(stored)
    return Imprint(
        setup=str(arrays.pop("setup")), values=arrays.pop("values"), light=arrays.pop("light"), places=arrays
    )


def store(job: Job, detections: list[Detection] | Imprint | None) -> Outcomes:
    if not isinstance(detections, list):
        if detections and job.imprint:
            arrays: dict[str, Any] = vars(detections) | detections.places
            del arrays["places"]
            with atomic_path(job.imprint) as scratch, scratch.open("wb") as stream:
                np.savez(stream, **arrays)
        return {}
    outcomes = {}
    for target, detection in zip(job.targets, detections, strict=True):
        added: dict[str, Any] = {
            "inputs": job.recipe.described(target.template),
            "fingerprint": target.fingerprint,
        }
        added["pattern_removed"] = job.pattern is not None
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
