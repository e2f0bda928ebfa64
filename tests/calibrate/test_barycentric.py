import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from jaxrv import InputError, JaxrvWarning, Observation
from jaxrv.calibrate import barycentric
from jaxrv.calibrate.barycentric import Barycorrpy, barycentric_correction
from jaxrv.data.observation import KECK
from jaxrv.settings.groups import SearchSettings
from jaxrv.workflow.options import accepted, checked

HR8799 = Observation(name="a.fits", frame="topocentric", mjd=55392.5, ra=346.86965, dec=21.13425, site=KECK)
# From astropy alone, with the measured Earth-orientation table.
KNOWN = {55392.5: 24.135580, 55504 + 7 / 24: -19.576364, 56498.5: 21.709395}


@pytest.mark.parametrize(("mjd", "expected"), KNOWN.items())
def test_both_methods_give_the_known_values_and_agree_within_1_m_s(mjd, expected):
    observation = replace(HR8799, mjd=mjd)
    by_astropy = barycentric_correction(observation)
    assert by_astropy == pytest.approx(expected, abs=3e-5)
    assert barycentric_correction(observation, "barycorrpy") == pytest.approx(by_astropy, abs=1e-5)
    assert barycentric_correction(observation, Barycorrpy(hip_id=114189)) == pytest.approx(expected, abs=1e-3)


def test_proper_motion_equals_moving_the_star():
    years = (HR8799.mjd - 51544.5) / 365.25 + 10
    moving = Barycorrpy(ra=HR8799.ra, dec=HR8799.dec, pmdec=10_000, epoch=1990)
    expected = barycentric_correction(replace(HR8799, dec=HR8799.dec + years * 10 / 3600))
    assert abs(expected - KNOWN[HR8799.mjd]) > 2e-3
    assert barycentric_correction(HR8799, moving) == pytest.approx(expected, abs=2e-5)


def test_nothing_is_downloaded_and_no_setting_stays_changed(tmp_path):
    script = f"""
import sys
from astropy.coordinates import solar_system_ephemeris
from astropy.utils import data, iers
from jaxrv import Observation, Site
from jaxrv.calibrate.barycentric import barycentric_correction
def refuse(event, _):
    if event in ("socket.connect", "socket.getaddrinfo", "urllib.Request"):
        raise SystemExit(event)
sys.addaudithook(refuse)
def state():
    return (iers.conf.auto_download, iers.conf.auto_max_age, iers.IERS.iers_table, iers.IERS_B.iers_table,
            iers.earth_orientation_table._value, solar_system_ephemeris.get(), data.get_cached_urls())
before = state()
for method in ("astropy", "barycorrpy"):
    barycentric_correction({replace(HR8799, mjd=62000.0)!r}, method)
assert state() == before, state()
"""
    home = {"HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", script], env=home, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_threads_get_their_own_answers():
    dates = list(KNOWN) * 4
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda mjd: barycentric_correction(replace(HR8799, mjd=mjd)), dates))
    assert found == pytest.approx([KNOWN[mjd] for mjd in dates], abs=3e-5)


def test_barycentric_data_are_never_corrected_twice():
    done = Observation(frame="barycentric")
    assert [barycentric_correction(done, way) for way in ("astropy", "barycorrpy", "none", 0)] == [0] * 4
    with pytest.raises(InputError, match="twice"):
        barycentric_correction(done, 24.1)


def test_a_given_correction_needs_no_header():
    assert barycentric_correction(Observation(), -3.5) == -3.5
    assert barycentric_correction(Observation(), "none") == 0
    with pytest.warns(JaxrvWarning, match="m/s"):
        barycentric_correction(HR8799, 24135.0)
    for method in (float("nan"), "heliocentric", True, None):
        with pytest.raises(InputError):
            barycentric_correction(HR8799, method)


@pytest.mark.parametrize("method", ["astropy", "barycorrpy"])
@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"mjd": None}, "no date.*date="),
        ({"mjd": 0.0}, "no date in 1960.*date="),
        ({"ra": None}, "no sky position.*position="),
        ({"ra": 725.0}, "position in degrees.*position="),
        ({"site": None}, "observatory.*site="),
        ({"frame": None, "mjd": None, "site": None}, "frame=.topocentric.*date=.*site="),
    ],
)
def test_missing_facts_are_named_with_the_way_out(change, cause, method):
    with pytest.raises(InputError, match=f'a.fits(?!.*barycentric="none").*{cause}'):
        barycentric_correction(replace(HR8799, **change), method)


def test_only_a_local_kernel_is_accepted(tmp_path, monkeypatch):
    for name in ("builtin", "de430"):
        with pytest.raises(InputError, match="local JPL kernel"):
            barycentric_correction(HR8799, Barycorrpy(ephemeris=name))
    (tmp_path / "notes.bsp").write_text("not a kernel" * 200)
    monkeypatch.setenv("JAXRV_EPHEMERIS", str(tmp_path / "notes.bsp"))
    with pytest.raises(InputError, match=r"notes\.bsp: is not a JPL kernel"):
        barycentric_correction(HR8799, "barycorrpy")
    monkeypatch.delenv("JAXRV_EPHEMERIS")
    monkeypatch.setattr(barycentric, "find_spec", lambda _: None)
    with pytest.raises(InputError, match="skyfield-data"):
        barycentric_correction(HR8799, "barycorrpy")


def test_the_wrong_star_is_noticed():
    with pytest.warns(JaxrvWarning, match="from the star"):
        barycentric_correction(HR8799, Barycorrpy(ra=23.12, dec=21.13))
    with pytest.raises(InputError, match="HIP 999999"):
        barycentric_correction(HR8799, Barycorrpy(hip_id=999999))
    for options in ({"pmra": 100}, {"ra": 1}, {"hip_id": 1, "parallax": 2}, {"epoch": 2451545}):
        with pytest.raises(InputError):
            Barycorrpy(**options)


def test_flags(cli, monkeypatch):
    asked = []
    monkeypatch.setattr(
        "jaxrv.search_files", lambda *_, **options: asked.append(options) or [], raising=False
    )

    def method(words):
        cli("detect", "cube.fits", "--template", "planet.txt", "--isolated", *words.split())
        settings = {name: value for name, value in asked.pop().items() if name in accepted("detect")}
        return SearchSettings.among(checked("detect", settings)).barycentric

    assert (method(""), method("--barycentric -3"), method("--barycentric none")) == ("astropy", -3, "none")
    chosen = method("--barycentric barycorrpy --star-position 10 -20 --star-motion 5 -6")
    assert chosen == Barycorrpy(ra=10, dec=-20, pmra=5, pmdec=-6)


@pytest.mark.parametrize("days", np.arange(0.03, 365, 17.37))
def test_an_impossible_date_is_named_when_astropy_finds_it_so(days):
    from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_sun
    from astropy.time import Time

    from jaxrv.calibrate.barycentric import _offline

    seen = replace(HR8799, mjd=HR8799.mjd + days)
    with _offline():
        place, when = EarthLocation.from_geodetic(*vars(seen.site).values()), Time(seen.mjd, format="mjd")
        bodies = SkyCoord(seen.ra, seen.dec, unit="deg"), get_sun(when)
        target, sun = (each.transform_to(AltAz(obstime=when, location=place)).alt.deg for each in bodies)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        barycentric_correction(seen)
    text = " ".join(str(each.message) for each in said)
    assert ("below the horizon" in text, "daylight" in text) == (target < 0, target > 0 and sun > 10)
    assert not text or (f"MJD {seen.mjd:.4f}" in text and f"RA {seen.ra}" in text)
