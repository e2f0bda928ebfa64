"""From settings that name files to a ``Model``."""

from collections.abc import Mapping
from typing import Any

from jaxrv.campaign.options import MODEL, converted, defaults
from jaxrv.campaign.values import matching
from jaxrv.data.cube import Cube
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import InputError
from jaxrv.io.read import read_spectrum
from jaxrv.io.results.calibration import read_calibration
from jaxrv.model.model import Model


def band_of(data: Cube | Spectrum) -> tuple[float, float]:
    """The microns that ``data`` spans, rounded so that exposures of one set-up agree."""
    return float(f"{data.wavelength.min():.3g}"), float(f"{data.wavelength.max():.3g}")


def _files(settings: Mapping[str, Any], key: str) -> tuple[str, ...]:
    """With patterns expanded and repeats dropped."""
    try:
        return tuple(dict.fromkeys(file for name in settings[key] for file in matching(name)))
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


def template_files(settings: Mapping[str, Any]) -> tuple[str, ...]:
    if not (found := _files(settings, "template")):
        raise InputError("no template: give the companion's spectrum with --template F")
    return found


def read_model(
    settings: Mapping[str, Any],
    *,
    near: tuple[float, float] | None = None,
    reading: Mapping[str, Any] | None = None,
) -> Model:
    """Read the files that ``settings`` name, and build the model. Several templates become its columns.

    Args:
        settings: Any of the keys of ``options.MODEL``.
        near: The data's band (``band_of``), which settles a wavelength unit that a model does not state.
        reading: The observed files' reading options. ``speckles`` take them, and so does
            ``star_observed``, but for the date.
    """
    fields = defaults(MODEL) | converted(settings, MODEL, "model")
    del fields["joint"]
    templates = [read_spectrum(file, near=near) for file in template_files(fields)]
    fields["template"] = templates[0] if len(templates) == 1 else tuple(templates)
    observed = {key: value for key, value in (reading or {}).items() if key != "date"}
    for name, options in (("transmission", {}), ("star", {}), ("star_observed", observed)):
        if fields[name] is not None:
            fields[name] = read_spectrum(fields[name], near=near, **options)
    fields["speckles"] = tuple(read_spectrum(file, **(reading or {})) for file in _files(fields, "speckles"))
    if fields["calibration"] is not None:
        fields["calibration"] = read_calibration(fields["calibration"])
    return _model(fields)


def check_model(settings: Mapping[str, Any]) -> None:
    """Refuse what ``Model`` would refuse, before any file is read."""
    fields = {name: settings[name] for name in MODEL if name not in ("joint", "calibration")}
    for name in ("template", "transmission", "star", "star_observed"):
        if fields[name]:
            fields[name] = Spectrum([1.0], [1.0], observation=Observation(name=str(fields[name])))
    _model(fields)


def _model(fields: Mapping[str, Any]) -> Model:
    """What was not set is left to ``Model``, which chooses by what was."""
    return Model(**{name: value for name, value in fields.items() if value is not None})
