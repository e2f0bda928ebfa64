"""A simulated night through the whole campaign path, then the real orbits of HR 8799 b and c."""

import json
from dataclasses import dataclass
from pathlib import Path

from jaxrv.campaign.folders import check_writable
from jaxrv.campaign.orbit_stage import fit_unless_stored
from jaxrv.campaign.run import CampaignResult, run_campaign
from jaxrv.compute import Compute
from jaxrv.data.orbit_fit import OrbitFit
from jaxrv.io.atomic import atomic_path
from jaxrv.io.files import PathLike
from jaxrv.io.orbit_table import hr8799_table
from jaxrv.io.results.calibration import read_calibration
from jaxrv.io.results.simulated_night import write_night
from jaxrv.simulate.night import Truth, simulate_night

# The paper's priors (section 6).
_HR8799 = {"mass": (1.52, 0.15), "parallax": (24.2175, 0.0881), "systemic_rv": (-12.6, 1.4), "coplanar": True}

_CAMPAIGN = """\
# A SIMULATED night with the flaws of real cubes, written by `jaxrv demo`.
# Run it again with `jaxrv run campaign.toml`.
format_version = 1
out = "results"

[model]
template = {template}
star = {star}
star_rv = {truth.star_rv}

[calibrate]
sky_model = {sky_model}
standard_model = {star}
standard_rv = {truth.standard_rv}
standard_magnitude = {truth.standard_magnitude}
host_magnitude = {truth.host_magnitude}

[[nights]]
name = "simulated"
band = "Kbb"
skies = {skies}
standards = {standards}
science.simulated = {science}
"""


@dataclass(frozen=True, kw_only=True)
class Demo:
    """The simulated night's results with its truth, and the fit to the published measurements."""

    campaign: CampaignResult
    truth: Truth
    mean_offset_kms: float | None
    orbit: OrbitFit


def run_demo(
    out: PathLike, *, compute: Compute | None = None, plots: bool = True, progress: bool = False
) -> Demo:
    """Write ``out``/simulated, with a campaign file to copy, and ``out``/hr8799. Nothing is downloaded."""
    out, compute = Path(out), compute or Compute()
    compute.devices()
    check_writable(out)
    truth, path = _simulate(out / "simulated")
    campaign = run_campaign(path, compute=compute, plots=plots, progress=progress)
    offsets = (read_calibration(file).mean_offset_kms for file in campaign.calibrations.values())
    orbit = fit_unless_stored(
        hr8799_table(), out / "hr8799", _HR8799, compute=compute, plots=plots, progress=progress
    )
    return Demo(campaign=campaign, truth=truth, mean_offset_kms=next(offsets, None), orbit=orbit)


def _simulate(folder: Path) -> tuple[Truth, Path]:
    night = simulate_night(shape=(19, 32), flaws=True)
    files = write_night(night, folder)

    def quoted(paths: Path | tuple[Path, ...]) -> str:
        if isinstance(paths, Path):
            return json.dumps(paths.relative_to(folder).as_posix())
        return quoted(paths[0].with_name("*.fits"))

    text = _CAMPAIGN.format(
        **{key: quoted(value) for key, value in vars(files).items()} | {"truth": night.truth}
    )
    with atomic_path(folder / "campaign.toml") as scratch:
        scratch.write_text(text, encoding="utf-8")
    return night.truth, folder / "campaign.toml"
