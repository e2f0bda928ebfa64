import gzip
import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

import layouts
from jaxrv import Cube, InputError, JaxrvWarning, read_cube, read_exposure, read_spectrum, register_reader
from jaxrv.data import limits
from jaxrv.io import registry
from jaxrv.io.headers import Cards, mid_exposure
from jaxrv.io.wavelengths import air_to_vacuum


@pytest.fixture
def edited(small_cube, tmp_path):
    """A file in some layout, with cards of its flux HDU changed, or removed by None."""

    def write(layout, cards=(), cube=small_cube, change=lambda hdus: None):
        hdus = fits.HDUList(layouts.CUBES[layout](cube, 0.0))
        header = next(hdu.header for hdu in hdus if hdu.data is not None)
        for key, value in dict(cards).items():
            header.remove(key, ignore_missing=True)
            if value is not None:
                header[key] = value
        change(hdus)
        hdus.writeto(tmp_path / "cube.fits", overwrite=True)
        return tmp_path / "cube.fits"

    return write


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
@pytest.mark.parametrize("layout", layouts.CUBES)
def test_every_layout_gives_the_cube_back(small_cube, tmp_path, layout, suffix, no_warnings):
    cube = read_cube(layouts.write(layout, small_cube, tmp_path / f"cube{suffix}", correction=24.0))
    barycentric = layout in layouts.BARYCENTRIC
    shift = layouts.C * (cube.wavelength / small_cube.wavelength - 1)
    np.testing.assert_allclose(shift, 24.0 * barycentric, atol=0.02)
    np.testing.assert_array_equal(cube.good, small_cube.good)
    np.testing.assert_allclose(cube.flux, small_cube.flux, rtol=2e-4)
    if layout in layouts.WITH_ERRORS:
        np.testing.assert_allclose(cube.error, small_cube.error, rtol=2e-4)
    else:
        assert cube.error is None
    seen = cube.observation
    assert seen.frame == ("barycentric" if barycentric else "topocentric")
    assert (seen.mjd, seen.ra, seen.dec) == pytest.approx((55392.5, 346.86965, 21.13425), abs=1e-7)
    if layout not in ("nirspec", "miri"):
        assert (seen.site.longitude, seen.site.latitude) == pytest.approx((-155.4783, 19.8283))


def test_air_to_vacuum_matches_published_lines():
    """Hα and Ca II K in the NIST tables."""
    np.testing.assert_allclose(
        air_to_vacuum(np.array([0.656280, 0.3933663])), [0.656461, 0.3934777], atol=5e-7
    )


@pytest.mark.parametrize("shape", [(19, 66), (51, 66)])
def test_osiris_shapes_are_kept(small_cube, edited, shape):
    flux = np.arange(1.0, 1 + np.prod(shape) * 5).reshape(*shape, 5)
    cube = Cube(small_cube.wavelength[:5], flux, observation=small_cube.observation)
    np.testing.assert_array_equal(read_cube(edited("osiris", cube=cube)).flux, flux)


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"TRUITIME": None, "ITIME": 600, "COADDS": 2}, {"exposure_time": 1200}),
        ({"TRUITIME": None, "ITIME": 600_000, "MJD-OBS": 58000.0}, {"exposure_time": 600}),
        (
            {"SSCALE": 0.1, "INSTRUME": None},
            {"plate_scale": 100.9, "instrument": "OSIRIS", "resolution": 4000},
        ),
        ({"MJD-OBS": 0.0, "RA": 800.0}, {"mjd": None, "ra": None, "dec": None}),
        ({"MJD-OBS": None, "DATE-OBS": "2010-07-15", "UTC": "18:00:00.00"}, {"mjd": 55392.75}),
        ({"AODMSTAT": "open", "AODTSTAT": "closed"}, {"closed_loop": False}),
    ],
)
def test_osiris_headers(edited, cards, expected):
    seen = read_cube(edited("osiris", cards)).observation
    assert {key: getattr(seen, key) for key in expected} == expected


@pytest.mark.parametrize("layout", ["osiris", "generic"])
def test_a_pointing_of_zero_is_unknown(edited, layout):
    zero = {"RA": 0.0, "DEC": 0.0}
    assert read_cube(edited(layout, zero | {"TARGRA": 10.0, "TARGDEC": 20.0})).observation.ra == 10
    assert read_cube(edited(layout, zero)).observation.ra is None


def test_osiris_mosaics_warn_of_their_date(small_cube, edited):
    path = edited("osiris", change=lambda hdus: hdus.append(fits.ImageHDU(np.ones(small_cube.flux.shape))))
    with pytest.warns(JaxrvWarning, match="mosaic"):
        np.testing.assert_array_equal(read_cube(path).good, small_cube.good)


def test_muse_defaults_and_its_recipe_parameter(edited):
    cards = {"SPECSYS": None, "CTYPE3": "LINEAR"}
    with pytest.warns(JaxrvWarning, match="read as barycentric"):
        assert read_cube(edited("muse", cards)).wavelength[0] == pytest.approx(2.2, abs=1e-7)
    recipe = {"HIERARCH ESO PRO REC1 PARAM7 NAME": "rvcorr", "HIERARCH ESO PRO REC1 PARAM7 VALUE": "none"}
    path = edited("muse", cards, change=lambda hdus: hdus[0].header.update(recipe))
    assert read_cube(path).observation.frame == "topocentric"


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE3": "WAVE-LOG"},
        {"CTYPE3": "WAVE-F2W"},
        {"CDELT3": 1.0, "PC3_3": 0.001},
        {"CDELT3": None, "PC3_3": 0.001},
        {"CDELT3": 1.0, "CD1_1": 1.0, "CD2_2": 1.0, "CD3_3": 0.001},
        {"CDELT3": 0.5, "PC3_3": 0.002, "CD1_1": 1.0, "CD2_2": 1.0, "CD3_3": 10.0},
        {"CTYPE3": "FREQ", "CUNIT3": "GHz", "CRVAL3": 140e3, "CDELT3": 10.0},
    ],
)
def test_spectral_axes_agree_with_wcslib(edited, cards):
    path = edited("sinfoni", {"INSTRUME": None, "CUNIT3": "um", "MJD-OBS": None} | cards)
    expected = WCS(fits.getheader(path), fix=False).spectral.pixel_to_world(np.arange(40)).to_value("um")
    np.testing.assert_allclose(read_cube(path).wavelength, np.sort(expected), rtol=1e-11)


def test_an_unknown_instrument_gets_no_guessed_frame_or_time(edited):
    cards = {"SPECSYS": None, "MJD-AVG": None, "DATE-OBS": "2010-07-15"}
    seen = read_cube(edited("generic", cards)).observation
    assert seen.frame is None and seen.mjd is None and seen.resolution is None
    assert read_cube(edited("generic", cards | {"UT": "12:00:00"})).observation.mjd == 55392.5
    with pytest.warns(JaxrvWarning, match="LSRK"):
        assert read_cube(edited("generic", {"SPECSYS": "LSRK"})).observation.frame is None


@pytest.mark.parametrize(
    "options",
    [
        {"date": "2000-01-01T12:00", "position": "01:00:00,-00:30:00", "site": "10,20,30"},
        {"date": 2451545, "position": (15, -0.5), "site": (10, 20, 30)},
        {
            "date": Time(51544.5, format="mjd"),
            "position": SkyCoord(15, -0.5, unit="deg"),
            "site": EarthLocation.from_geodetic(10, 20, 30),
        },
    ],
)
def test_stated_date_and_places_override_the_header(edited, options):
    seen = read_cube(edited("osiris"), **options).observation
    assert (seen.mjd, seen.ra, seen.dec, *vars(seen.site).values()) == pytest.approx(
        (51544.5, 15, -0.5, 10, 20, 30)
    )


def test_contradicting_the_header_warns(edited):
    with pytest.warns(JaxrvWarning, match="frame is topocentric, but was read as barycentric"):
        assert read_cube(edited("osiris"), frame="barycentric").observation.frame == "barycentric"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"medum": "air"}, "did you mean 'medium'"),
        ({"medium": "water"}, "medium= must be 'vacuum' or 'air'"),
        ({"position": "400,0"}, "not RA,DEC"),
        ({"site": "moon"}, "one of keck"),
        ({"date": "soon"}, "date= 'soon'"),
        ({"wavelength_unit": "kg"}, "no wavelength unit"),
        ({"instrument": "nobody"}, "choose from .*generic"),
    ],
)
def test_bad_options(edited, options, message):
    with pytest.raises(InputError, match=message):
        read_cube(edited("osiris"), **options)


@pytest.mark.parametrize(
    ("layout", "cards", "change", "message"),
    [
        ("osiris", {}, lambda hdus: hdus[2].data.fill(0), "every pixel is masked"),
        ("osiris", {}, lambda hdus: setattr(hdus[0], "data", np.ones((8, 8))), "not a reduced OSIRIS cube"),
        ("osiris", {"CDELT1": None}, len, "gives no wavelengths"),
        ("generic", {}, lambda hdus: hdus[0].data.fill(0), "zero everywhere"),
        ("generic", {}, lambda hdus: setattr(hdus[0], "data", None), "holds no cube"),
        ("sinfoni", {"CTYPE3": "VRAD", "CUNIT3": "m/s"}, len, "none of its first three axes"),
        ("miri", {}, lambda hdus: hdus.pop(), "wavelength table"),
        ("eris", {}, lambda hdus: setattr(hdus[2], "data", np.ones(3)), "HDU ERROR has shape"),
    ],
)
def test_faulty_cubes(edited, layout, cards, change, message):
    with pytest.raises(InputError, match=f"cube.fits: .*{message}"):
        read_cube(edited(layout, cards, change=change))


def test_the_wrong_kind_of_file(edited, tmp_path, text_file):
    with pytest.raises(InputError, match="is a cube, where a spectrum"):
        read_spectrum(edited("osiris"))
    with pytest.raises(InputError, match="is a spectrum, where a cube"):
        read_cube(text_file("wave_um flux\n1 2\n2 3"), medium="vacuum")
    for path in (tmp_path, tmp_path / "absent.fits"):
        with pytest.raises(InputError, match="cannot be read"):
            read_cube(path)


@pytest.mark.parametrize("length", [100, 2880, 5000, 9000, 13000, 20500])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_truncated_files(edited, length, pack):
    path = edited("osiris")
    path.write_bytes(pack(path.read_bytes()[:length]))
    with pytest.raises(InputError, match=r"cube\.fits: is truncated"):
        read_cube(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_huge_cube_is_refused_from_its_header(tmp_path, pack):
    header = fits.PrimaryHDU(np.ones((1, 1, 1), "f4")).header
    header.update(NAXIS1=100_000, NAXIS2=100_000, NAXIS3=1000)
    (tmp_path / "huge.fits").write_bytes(pack(header.tostring().encode()))
    with pytest.raises(InputError, match="10,000,000,000,000 pixels exceed the limit"):
        read_cube(tmp_path / "huge.fits")


def test_grid_and_map_limits():
    limits.check_rv_grid(600)
    limits.check_map((19, 64, 600), "cube")
    with pytest.raises(InputError, match="velocities exceed"):
        limits.check_rv_grid(float("inf"))
    with pytest.raises(InputError, match="map points exceed"):
        limits.check_map(np.array([2**31, 2**31, 4]), "cube")


@pytest.mark.filterwarnings("ignore")
@settings(max_examples=150)
@given(layout=st.sampled_from(list(layouts.CUBES)), seed=st.integers(0, 2**32))
def test_a_damaged_header_is_read_or_refused(small_cube, tmp_path_factory, layout, seed):
    path = layouts.write(layout, small_cube, tmp_path_factory.getbasetemp() / "damaged.fits")
    content, rng = bytearray(path.read_bytes()), np.random.default_rng(seed)
    cards = [start for start in range(0, len(content), 80) if content[start + 8 : start + 10] == b"= "]
    value = rng.choice(["0", "-1", "'text'", "T", "1E300", "", "'open", "3.5", "1.2.3"])
    start = rng.choice(cards)
    content[start + 10 : start + 80] = value.rjust(20).ljust(70).encode()
    path.write_bytes(content)
    try:
        assert np.all(np.isfinite(read_exposure(path).flux))
    except InputError as error:
        assert "damaged.fits" in str(error)


def test_kpic_traces_and_wavelength_files(tmp_path):
    rng = np.random.default_rng(1)
    flux = rng.uniform(1, 2, (3, 2, 30))
    wavelength = 2.2 + 1e-3 * np.arange(60).reshape(2, 30) + 1e-5 * np.arange(3)[:, None, None]
    cards = {"MJD": 59000.5, "CRVAL1": 10.0, "CRVAL2": 20.0, "BARYRV": 12.0, "GOALNM": "science fiber 2"}
    spectrum = read_spectrum(layouts.write_kpic(tmp_path / "a.fits", wavelength, flux, flux / 9, cards))
    np.testing.assert_array_equal(spectrum.wavelength, wavelength[1].ravel())
    np.testing.assert_array_equal(spectrum.error, flux[1].ravel() / 9)
    np.testing.assert_array_equal(spectrum.order, np.repeat([0, 1], 30))
    seen = spectrum.observation
    assert (seen.frame, seen.mjd, seen.ra, seen.dec) == ("topocentric", 59000.5, 10, 20)

    newer = layouts.write_kpic(tmp_path / "n.fits", wavelength, flux, flux, {"FIUGNM": "science fiber 2"})
    np.testing.assert_array_equal(read_spectrum(newer).flux, flux[1].ravel())

    bare = layouts.write_kpic(tmp_path / "b.fits", None, flux, flux / 9, cards | {"GOALNM": None})
    solution = layouts.write_kpic(tmp_path / "w.fits", None, wavelength[1::-1], None, {}, ("s2", "s1"))
    with pytest.raises(InputError, match="which fibre"):
        read_spectrum(bare)
    with pytest.raises(InputError, match="wavelength_file="):
        read_spectrum(bare, trace="s1")
    spectrum = read_spectrum(bare, trace="s1", wavelength_file=solution)
    np.testing.assert_array_equal(
        [spectrum.wavelength, spectrum.flux], [wavelength[0].ravel(), flux[0].ravel()]
    )


def test_a_users_reader_comes_first(small_cube, edited, monkeypatch):
    monkeypatch.setattr(registry, "_REGISTERED", {})

    def read(hdus):
        return Cube(
            small_cube.wavelength, 2 * hdus[0].data, observation=replace(small_cube.observation, mjd=None)
        )

    register_reader("Mine", recognises=lambda header: "MINE" in header, read=read)
    assert read_cube(edited("osiris")).observation.instrument == "OSIRIS"
    cube = read_cube(edited("osiris", {"MINE": 1}), date=56000)
    np.testing.assert_allclose(cube.flux[small_cube.good], 2 * small_cube.flux[small_cube.good], rtol=1e-6)
    assert (cube.observation.instrument, cube.observation.mjd) == ("Mine", 56000)


def test_inspect(cli, edited, small_cube, tmp_path):
    path = edited("osiris", {"MJD-OBS": None})
    status, out, _ = cli("inspect", path)
    assert status == 0
    for line in ("x 4, y 6, wavelength 40", "2.200000 to 2.209750 um", "unknown (state it with --date)"):
        assert line in out
    status, out, _ = cli("inspect", path, "--date", "2010-07-15T12:00", "--json", "--out", tmp_path / "out")
    summary = json.loads(out)
    assert (summary["mjd"], summary["frame"], summary["resolution"]) == (55392.5, "topocentric", 4000)
    assert summary["masked_share"] == pytest.approx(1 - small_cube.good.mean())
    assert summary.pop("warnings") == []
    assert json.loads((tmp_path / "out" / "inspect.json").read_text()) == summary | {"format_version": 1}
    status, out, err = cli("inspect", tmp_path / "absent.fits")
    assert (status, out, err.count("\n")) == (2, "", 1)


def test_a_kmos_cube_takes_its_gratings_resolution_and_masks_its_padding(small_cube, tmp_path):
    flux = np.nan_to_num(small_cube.flux).T.copy()
    flux[:, 0] = 0
    wavelength = small_cube.wavelength
    axis = {"CTYPE3": "WAVE", "CUNIT3": "um", "CRPIX3": 1, "CRVAL3": wavelength[0]}
    axis["CDELT3"] = wavelength[1] - wavelength[0]
    primary = fits.Header({"INSTRUME": "KMOS", "HIERARCH ESO INS GRAT1 NAME": "K"})
    hdus = [fits.PrimaryHDU(header=primary), fits.ImageHDU(name="IFU.1.DATA")]
    for arm in (2, 3):
        hdus.append(fits.ImageHDU(arm * flux, fits.Header(axis), f"IFU.{arm}.DATA"))
        hdus.append(fits.ImageHDU(np.full(flux.shape, arm), name=f"IFU.{arm}.NOISE"))
    fits.HDUList(hdus).writeto(tmp_path / "cube.fits")
    with pytest.warns(JaxrvWarning, match="0 IFU.2, 1 IFU.3"):
        cube = read_cube(tmp_path / "cube.fits")
    assert (cube.observation.resolution, cube.observation.frame) == (4200, "topocentric")
    np.testing.assert_array_equal(cube.good, flux.T != 0)
    np.testing.assert_allclose(cube.wavelength, wavelength)
    np.testing.assert_array_equal([cube.flux, cube.error], [2 * flux.T, 2 * cube.good])
    other = read_cube(tmp_path / "cube.fits", trace="ifu.3")
    np.testing.assert_array_equal([other.flux, other.error], [3 * flux.T, 3 * cube.good])


def test_a_mask_of_spaxels_and_variances_called_errors(small_cube, tmp_path):
    flux, mask = 1e-17 * np.where(small_cube.good, small_cube.flux, 99).T, np.eye(6, 4, dtype=int)
    axis = {"CTYPE3": "LAMBDA", "CRPIX3": 1, "CRVAL3": 6562.80, "CD3_3": 0.7, "WAT0_001": "system=image"}
    images = {"SCI": flux, "ERR": np.full(flux.shape, 3e-16**2), "MASK": mask}
    hdus = [fits.ImageHDU(data, fits.Header(axis), name) for name, data in images.items()]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "gmos.fits")
    with pytest.warns(JaxrvWarning, match="as Angstrom|usual for IRAF|read as variances") as said:
        cube = read_cube(tmp_path / "gmos.fits")
    assert len(said) == 3 and cube.wavelength[0] == pytest.approx(0.656461, abs=1e-6)
    np.testing.assert_array_equal(cube.good.any(axis=-1), mask.T == 0)
    np.testing.assert_allclose(cube.error[cube.good], 3e-16)


def test_the_standards_keyword_for_the_exposure_time_gives_the_middle():
    assert mid_exposure(Cards({"MJD-BEG": 59000.0, "XPOSURE": 8640.0}), {}) == pytest.approx(
        59000.05, abs=1e-9
    )
