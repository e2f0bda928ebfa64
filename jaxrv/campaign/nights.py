"""Calibrating every night of a campaign, with one map of offsets for each year (paper, appendix B)."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxrv.campaign import keys
from jaxrv.campaign.calibration import calibrate_files
from jaxrv.campaign.folders import is_write_failure, slug
from jaxrv.campaign.plan import Night
from jaxrv.campaign.progress import progress_bar
from jaxrv.campaign.resume import Fingerprints, read_receipt, write_receipt
from jaxrv.data.combination import night_of
from jaxrv.errors import InputError
from jaxrv.io.options import split_options
from jaxrv.io.read import read_cube

_INSTRUMENT_OPTIONS = ("instrument", "wavelength_unit", "medium", "frame", "site")


def calibrate_nights(
    nights: Sequence[Night], folder: Path, failures: dict[str, str], *, plots: bool, progress: bool
) -> dict[str, Path | None]:
    """Each calibrated night's file by its label, or None if it failed. ``failures`` gains the causes."""
    nights = [night for night in nights if any(night.cubes.values())]
    cubes = {night.label: {kind: _sources(night, kind) for kind in night.cubes} for night in nights}
    setups = {sky: _setup(sky) for own in cubes.values() for sky in own["skies"]}
    fingerprints, made = Fingerprints(), dict[str, Path | None]()
    with progress_bar(len(nights), "Calibrating", "night", progress) as bar:
        for night in nights:
            own, path = cubes[night.label], folder / f"{slug(night.label)}.fits"
            like = {setups[sky] for sky in own["skies"]} - {None} if night.common["master_sky"] else set()
            own["master_skies"] = [sky for sky in setups if setups[sky] in like and sky not in own["skies"]]
            settings = {
                key: night.common[key] for key in (*keys.CALIBRATE, "resolution") if key != "master_sky"
            }
            settings["barycentric"] = settings.pop("standard_barycentric")
            fingerprint = fingerprints.of(settings | own)
            if receipt := read_receipt(path, fingerprint, plots):
                failures |= receipt["notes"]
                made[night.label] = path
            else:
                made[night.label] = _calibrate(
                    night, path, own, settings | {"plots": plots}, fingerprint, failures
                )
            bar.update()
    return made


def _calibrate(
    night: Night,
    path: Path,
    cubes: Mapping[str, Sequence[str]],
    settings: Mapping[str, Any],
    fingerprint: str,
    failures: dict[str, str],
) -> Path | None:
    """Go on without a cube that is refused, but never without all of the skies or all of the standards."""
    refused: dict[str, str] = {}
    while True:
        kept: dict[str, Any] = {
            kind: [cube for cube in listed if split_options(cube)[0] not in refused]
            for kind, listed in cubes.items()
        }
        for kind in ("skies", "standards"):
            if cubes[kind] and not kept[kind]:
                failures[f"night {night.label}"] = f"none of its {kind} can be used"
                return None
        try:
            calibrate_files(path, **kept, **settings)
        except InputError as error:
            if is_write_failure(error):
                raise
            files = (split_options(cube)[0] for listed in kept.values() for cube in listed)
            blamed = (file for file in files if str(error).startswith((f"{file}: ", f"{file}, ")))
            culprit = next(blamed, None)
            if culprit is None:
                failures[f"night {night.label}"] = str(error)
                return None
            refused[culprit] = failures[culprit] = str(error)[len(culprit) + 2 :]
        else:
            write_receipt(path, fingerprint, settings["plots"], refused)
            return path


def _sources(night: Night, kind: str) -> list[str]:
    """The files, each with those of the night's reading options that describe the instrument."""
    shared = {key: night.common[key] for key in _INSTRUMENT_OPTIONS if night.common[key] is not None}
    return [
        file + "".join(f"::{key}={value}" for key, value in (shared | own).items())
        for file, own in map(split_options, night.cubes[kind])
    ]


def _setup(sky: str) -> Hashable:
    """What skies must have in common to share a map. None for one that cannot be read."""
    try:
        cube = read_cube(sky)
    except InputError:
        return None
    seen = cube.observation
    year = sky if seen.mjd is None else night_of(seen)[:4]
    return year, seen.instrument, seen.plate_scale, cube.flux.shape, *cube.wavelength[[0, -1]].round(7)
