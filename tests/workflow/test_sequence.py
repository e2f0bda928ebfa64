"""The pixels' fixed pattern, learnt across a night's exposures."""

import json
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest

import jaxrv
from jaxrv.data.flux import with_light
from jaxrv.search.detect import detection
from jaxrv.search.search import search_once
from stages import COMPUTE, asked, fitted

NIGHT = {"shape": (15, 26), "channels": 500, "skies": 0, "standards": 0, "offset": 0.0, "offset_spread": 0.0}
PLACES = [(4, 5), (10, 5), (4, 13), (10, 13), (4, 21), (10, 21)]


def bright_night(places, flaws=("flat",)):
    """A halo of 15,000 counts, in which a gain error of 1.5% is twice the photon noise."""
    nights = [
        jaxrv.simulate_night(
            **NIGHT, exposures=1, halo=1e-3, flux_ratio=1.5e-3, position=place, flaws=flaws, seed=n
        )
        for n, place in enumerate(places)
    ]
    return replace(nights[0], science=tuple(each.science[0] for each in nights))


def model_of(night):
    spectra = {name: getattr(night, name) for name in ("template", "star", "transmission")}
    return jaxrv.Model(**spectra, star_rv=night.truth.star_rv, psf_fwhm=2.4)


def test_dithered_cubes_lose_their_pattern():
    night, perfect = bright_night(PLACES), bright_night(PLACES[:1], ()).science[0].flux
    first = jaxrv.remove_pattern(night.science, model_of(night))[0]
    before, after = (np.median(np.abs(cube.flux - perfect)) for cube in (night.science[0], first))
    assert after < 0.4 * before


@pytest.mark.parametrize(("places", "flaws"), [([(7, 13)] * 5, ["flat"]), (PLACES[:5], [])])
def test_without_dithers_or_a_pattern_nothing_changes(places, flaws):
    night = bright_night(places, flaws)
    assert jaxrv.remove_pattern(night.science, model_of(night)) == list(night.science)


def test_cubes_that_are_aligned_whatever_their_headers_keep_a_faint_planet():
    nights = [
        jaxrv.simulate_night(
            **NIGHT, exposures=1, halo=1e-3, flux_ratio=4e-4, position=(7, 13), flaws=["flat"], seed=n
        )
        for n in range(6)
    ]
    cubes, model = [], model_of(nights[0])
    for night, (x, y) in zip(nights, PLACES, strict=True):
        (cube,), sky = night.science, jaxrv.SkyFrame(matrix=((20, 0), (0, 20)), star=(x + 40, y))
        cubes.append(jaxrv.Cube(**vars(cube) | {"observation": replace(cube.observation, sky=sky)}))
    change = np.abs(jaxrv.remove_pattern(cubes, model)[0].flux - cubes[0].flux).sum(axis=2)
    assert not change[5:10, 11:16].any() and np.median(change) > 0


def test_a_resumed_pass_gives_what_a_fresh_one_does_and_finds_new_sources():
    night = bright_night(PLACES[:1])
    earlier = fitted(night.science[0], model := model_of(night))
    # The same noise without the pixels' errors, and then with a second planet.
    quiet, other, none = (
        jaxrv.simulate_night(**NIGHT, exposures=1, halo=1e-3, flux_ratio=ratio, position=place).science[0]
        for ratio, place in [(1.5e-3, PLACES[0]), (1e-3, PLACES[5]), (0, PLACES[5])]
    )
    for cube, count in (quiet, 1), (with_light(quiet, other.flux - none.flux), 2):
        first, start = asked(cube, model), earlier.field.imprint
        # A second pass has the same frame, and so the same unit.
        frame = first.exposure.frame._replace(
            flux=(cube.flux / earlier.query.exposure.scale).astype("f4").reshape(-1, 500)
        )
        second = replace(first, exposure=replace(earlier.query.exposure, frame=frame), start=start)
        fresh, resumed = (detection(*search_once(one, COMPUTE), 0, COMPUTE) for one in (first, second))
        assert len(resumed.candidates) == len(fresh.candidates) == count
        for one, expected in zip(resumed.candidates, fresh.candidates, strict=True):
            assert one.snr == pytest.approx(expected.snr, rel=0.05)
            assert one.rv == pytest.approx(expected.rv, abs=0.3 * expected.rv_err)


def test_a_rotation_leaves_the_sky_in_place_around_its_centre():
    """Too faint to see in one cube, a planet there must not be learnt as the pixels' own error."""
    same = {"exposures": 1, "halo": 1e-3, "flux_ratio": 0, "position": (7, 13), "pointing_error": 0}
    nights = [
        jaxrv.simulate_night(**NIGHT, **same, flaws=["flat"], angles=[72 * n], seed=n) for n in range(5)
    ]
    night = replace(nights[0], science=tuple(each.science[0] for each in nights))
    first = jaxrv.remove_pattern(night.science, model_of(night))[0]
    changed = (first.flux != night.science[0].flux).any(axis=2)
    distance = np.hypot(*(np.indices(changed.shape) - np.array([7, 13])[:, None, None]))
    live = first.good.any(axis=2)
    assert not changed[distance < 1.7].any() and changed[live & (distance > 3.1)].all()


def test_the_commands_learn_it_and_a_campaign_redoes_the_sequence(cli, by_chance, tmp_path, monkeypatch):
    files = jaxrv.write_night(bright_night(PLACES), tmp_path)
    (tmp_path / "c.toml").write_text(
        '[model]\ntemplate = "models/planet.fits"\ntransmission = "models/transmission.fits"\n'
        'star = "models/star.fits"\nstar_rv = -12.6\npsf_fwhm = 2.4\n'
        '[[nights]]\nname = "n"\nscience.b = "science/*"\n'
    )
    flags = ["--template", files.template, "--star", files.star, "--transmission", files.transmission]
    flags += ["--star-rv", -12.6, "--psf-fwhm", 2.4, "--out", tmp_path / "out", "--json", "--no-plots"]

    def run():
        return json.loads(cli("run", tmp_path / "c.toml", "--json", "--no-plots")[1])

    (plain,) = json.loads(cli("detect", files.science[0], *flags, "--at", 4, 5)[1])["exposures"]
    learnt = run()["planets"]["b"]
    assert learnt["exposures"][0]["snr"] > 1.3 * plain["snr"]
    assert by_chance((learnt["combined"]["rv"] + 11.6) / learnt["combined"]["rv_err"])
    assert not list(tmp_path.glob("c-results/.partial*")) and run()["reused"] == 6
    files.science[5].write_bytes(b"broken")
    result = run()
    assert (result["computed"], result["reused"], len(result["failures"])) == (5, 0, 1)
    monkeypatch.setattr("jaxrv.workflow.sequences.FirstFits.add", spy := Mock())
    assert run()["reused"] == 5 and not spy.called
