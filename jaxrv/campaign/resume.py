"""Telling which stored results still match their inputs.

Inputs are known by content, so touching, copying or moving a file redoes nothing.
"""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxrv.campaign import keys, values
from jaxrv.campaign.jobs import Outcome, Target, draw
from jaxrv.errors import InputError
from jaxrv.io.atomic import atomic_path
from jaxrv.io.options import split_options
from jaxrv.io.results.container import FORMAT_VERSION
from jaxrv.io.results.detection import read_detection
from jaxrv.io.results.json import plain
from jaxrv.version import __version__

_FILE_KEYS = {"file", "sequence", "ephemeris", "master_skies"} | {
    name
    for name, option in {**keys.EXPOSURE, **keys.CALIBRATE, **keys.CALIBRATION_CUBES}.items()
    if option.convert in (values.file, values.files)
}


class Fingerprints:
    """Digests of settings together with the files that they name. Each file is read once."""

    def __init__(self) -> None:
        self._digests: dict[str, str | None] = {}

    def of(self, settings: Mapping[str, Any]) -> str:
        text = json.dumps([__version__, plain(self._by_content(settings))], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()

    def _by_content(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        described = dict(settings)
        for key, value in settings.items():
            if key in _FILE_KEYS and value:
                described[key] = [self._file(source) for source in values.files(value)]
            elif isinstance(value, Mapping):
                described[key] = self._by_content(value)
        return described

    def _file(self, source: str) -> tuple[str | None, dict[str, Any]]:
        file, options = split_options(source)
        if file not in self._digests:
            self._digests[file] = _digest(file)
        return self._digests[file], self._by_content(options)


def reuse(file: str, target: Target, plots: bool) -> Outcome | None:
    """The stored result, if it is whole and came from the same inputs. Missing figures are drawn."""
    try:
        detection = read_detection(target.path)
    except InputError:
        return None
    if detection.settings.get("fingerprint") != target.fingerprint:
        return None
    detection = replace(detection, observation=replace(detection.observation, name=split_options(file)[0]))
    if plots:
        draw(detection, target.path)
    return replace(Outcome.of(detection, target.path), reused=True)


def write_receipt(output: Path, fingerprint: str, plots: bool, notes: Any = None) -> None:
    """Note what ``output`` was made from, for files that have no place for it inside."""
    receipt = _receipt(output, fingerprint) | {"plots": plots, "notes": notes}
    with atomic_path(_receipt_path(output)) as scratch:
        scratch.write_text(json.dumps(receipt), encoding="ascii")


def read_receipt(output: Path, fingerprint: str, plots: bool) -> dict[str, Any] | None:
    """The receipt, if ``output`` is still what these inputs made, with figures if they are wanted."""
    try:
        receipt = json.loads(_receipt_path(output).read_bytes())
        same = all(receipt[key] == value for key, value in _receipt(output, fingerprint).items())
        return receipt if same and (receipt["plots"] or not plots) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _receipt(output: Path, fingerprint: str) -> dict[str, Any]:
    return {"format_version": FORMAT_VERSION, "inputs": fingerprint, "output": _digest(output)}


def _receipt_path(output: Path) -> Path:
    return output.with_name(f".{output.name}.json")


def _digest(file: str | Path) -> str | None:
    """None for a file that cannot be read; whoever needs it will say why."""
    try:
        with open(file, "rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return None
