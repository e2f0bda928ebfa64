"""What a FITS file or an option states is used, or refused; and never accepted and ignored."""

import bz2
import gzip
import tempfile
from dataclasses import replace

import numpy as np
import pytest
import xarray
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance, StdDevUncertainty, VarianceUncertainty
from astropy.table import Table
from astropy.wcs import WCS

import jaxrv
import layouts
from jaxrv import InputError, barycentric_correction, read_exposure
from jaxrv.io.cubes import generic
from jaxrv.io.options import ReadSettings
from jaxrv.model.prepare import prepare
from jaxrv.settings.schema import declared

pytestmark = pytest.mark.filterwarnings("ignore::jaxrv.JaxrvWarning", "ignore::astropy.wcs.FITSFixedWarning")

WAVE = 2.2 + 0.00025 * np.arange(40)
FLUX = np.random.default_rng(0).uniform(50, 150, (40, 3, 4)).astype("f4")
AXIS = {"CTYPE3": "WAVE", "CUNIT3": "um", "CRPIX3": 1, "CRVAL3": 2.2, "CDELT3": 0.00025}
SEEN = {"SPECSYS": "TOPOCENT", "TELESCOP": "Keck I", "RA": 30.0, "DEC": 10.0, "MJD-AVG": 59120.5}


@pytest.fixture
def write(tmp_path):
    """A FITS file from its first HDU's data and cards, of which None removes one, and further HDUs."""

    def write(data, cards=(), *more, name="a.fits"):
        first = fits.PrimaryHDU(data)
        for key, value in dict(cards).items():
            if value is not None:
                first.header[f"HIERARCH {key}" if len(key) > 8 else key] = value
        fits.HDUList([first, *more]).writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return write


def image(name, data, **cards):
    return fits.ImageHDU(data, fits.Header(cards), name)


def every_reader(cube, folder, write):
    """A file of each, with 40 samples."""
    flux, files = FLUX[:, 0, 0], {k: layouts.write(k, cube, folder / f"{k}.fits") for k in layouts.CUBES}
    table = Table({"wavelength_um": WAVE, "flux": flux, "extra": flux + 1})
    for suffix, form in {"fits": "fits", "csv": "csv", "ecsv": "ascii.ecsv", "xml": "votable"}.items():
        files[suffix] = folder / f"table.{suffix}"
        table.write(files[suffix], format=form)
    files["netcdf"], files["lyon"] = folder / "a.nc", folder / "lte012.7"
    xarray.Dataset({k: ("n", table[k].data) for k in table.colnames}).to_netcdf(
        files["netcdf"], engine="scipy"
    )
    np.savetxt(files["lyon"], np.c_[1e4 * WAVE, flux / 20], fmt="%.3f")
    files["bobcat"] = folder / "sp_t1000g100nc_m0.0"
    np.savetxt(files["bobcat"], np.c_[WAVE, flux], header="1000 Teff, grav\nmicrons flux", comments="")
    axis = {key.replace("3", "1"): value for key, value in AXIS.items()}
    files["image"] = write(flux, axis, name="image.fits")
    files["phoenix"] = write(flux, {"PHXTEFF": 5000, "CRVAL1": 22000.0, "CDELT1": 2.5}, name="phoenix.fits")
    one = np.ones((1, 1, 1))
    files["kpic"] = layouts.write_kpic(folder / "kpic.fits", one * WAVE, one * flux, one * flux, {}, ["s1"])
    return files | {"memory": table}


def test_no_reader_accepts_an_option_and_ignores_it(small_cube, tmp_path, write):
    """Each of an option's values must give its own result, or a refusal."""
    choices = {
        "columns": [None, "flux=extra"],
        "wavelength_unit": ["um", "nm"],
        "medium": ["air", "vacuum"],
        "flux_per": ["wavelength", "frequency"],
        "frame": ["topocentric", "barycentric"],
        "date": [None, 59000.25],
        "position": [None, "10,20"],
        "site": [None, "mcdonald"],
        "host": [None, "10,20"],
        "pointing_error": [None, 7],
        "instrument": [None, "igrins"],
        "wavelength_file": [None, write(WAVE + 0.001, {"BUNIT": "um"}, name="solution.fits")],
        "trace": [None, "1"],
    }
    assert {*choices, "near"} == set(declared(ReadSettings))  # which only settles a doubt about the unit

    def result(source, **option):
        try:
            data = read_exposure(source, **option)
        except InputError:
            return None
        return data.wavelength.tobytes(), data.flux.tobytes(), data.observation

    for reader, source in every_reader(small_cube, tmp_path, write).items():
        plain = result(source)
        assert plain, reader
        for option, values in choices.items():
            first, second = (
                plain if value is None else result(source, **{option: value}) for value in values
            )
            assert second is None or first != second, (reader, option)
            assert second or option not in ("medium", "frame", "wavelength_file") or reader == "kpic", reader


def test_options_beat_written_wavelengths_and_those_beat_a_wcs(write):
    written, given = WAVE + 1e-4 * np.sin(np.arange(40) / 9), WAVE + 2e-4
    solution = write(
        None, {}, fits.BinTableHDU(Table({"pixel": np.arange(40), "wave": 1e3 * given})), name="w.fits"
    )
    for own in (
        image("WAVE", 1e4 * written, BUNIT="Angstrom"),
        image("LAMBDA", written[:, None, None] + 0 * FLUX),
        fits.BinTableHDU(Table({"wavelength": written}), name="WAVELENGTH"),
    ):
        path = write(FLUX, AXIS, own)
        np.testing.assert_allclose(read_exposure(path).wavelength, written)
        np.testing.assert_allclose(read_exposure(path, wavelength_file=solution).wavelength, given)
    for bare in write(FLUX), write(None, {}, fits.BinTableHDU(Table({"flux": FLUX[:, 0, 0]})), name="t.fits"):
        np.testing.assert_allclose(read_exposure(bare, wavelength_file=solution).wavelength, given)
    for own, fault in (WAVE[1:], "has 40 channels"), (WAVE[:, None, None] + 1e-6 * FLUX, "across the field"):
        with pytest.raises(InputError, match=fault):
            read_exposure(write(FLUX, AXIS, image("WAVE", own)))


def test_two_steps_that_disagree_are_refused_with_both(write):
    with pytest.raises(InputError, match=r"CD3_3 = 0\.000251 and CDELT3 = 0\.00025 .*wavelength_file="):
        read_exposure(write(FLUX, AXIS | {"CD3_3": 0.000251}))
    np.testing.assert_allclose(read_exposure(write(FLUX, AXIS | {"CD3_3": 0.0002500001})).wavelength, WAVE)
    header = fits.PrimaryHDU(FLUX, fits.Header(AXIS | {"CD3_3": 0.00025})).header
    del header["CDELT3"]
    header.update(WCS(header).to_header())  # PC in metres, beside the old CD in microns
    np.testing.assert_allclose(read_exposure(write(FLUX, header)).wavelength, WAVE)


OLD, LATE = (
    SkyCoord(30, 10, unit="deg").transform_to(to) for to in (FK4(equinox="B1950"), FK5(equinox="J2020.7"))
)
UNDATED = {"MJD-AVG": None}


@pytest.mark.parametrize(
    "cards",
    [
        {"RA": (2.0, "right ascension (hours)")},
        {"OBJRA": (2.0, "[h]"), "OBJDEC": 10.0},
        {"RA": OLD.ra.deg, "DEC": OLD.dec.deg, "EQUINOX": "B1950"},
        {"RA": OLD.ra.deg, "DEC": OLD.dec.deg, "RADECSYS": "FK4", "TARGRA": 30.0, "TARGDEC": 10.0},
        {"RA": LATE.ra.deg, "DEC": LATE.dec.deg, "EQUINOX": 2020.7},
        {"RADESYS": "ICRS", "EPOCH": 2016.0},
        UNDATED | {"MJD-OBS": 59120.0, "DATE-OBS": "2020-09-28", "UT": "12:00:00"},
        UNDATED | {"MJD-OBS": 59120.0, "DATE-OBS": "2020-09-28T00:00:00", "TIME-OBS": "12:00:00"},
        UNDATED | {"MJD-OBS": 59120.45, "EXPTIME": 864.0, "NCOMBINE": 10},
        UNDATED | {"MJD-OBS": 59120.45, "EXPTIME": (8640.0, "total"), "NCOMBINE": 2},
        UNDATED | {"MJD-OBS": 59120.45, "ESO DET DIT": 432.0, "ESO DET NDIT": 4, "ESO PRO DATANCOM": 5},
        {"SPECSYS": None, "VCORRTYP": "none"},
    ],
)
def test_dates_and_positions_are_read_as_stated(write, cards):
    seen = read_exposure(write(FLUX, AXIS | SEEN | cards)).observation
    assert (seen.ra, seen.dec, seen.mjd) == pytest.approx((30, 10, 59120.5), abs=1e-4)
    assert seen.frame == "topocentric" and not seen.conflicts


@pytest.mark.parametrize(
    ("cards", "refusal", "remedy"),
    [
        ({"TARGRA": 2.0, "TARGDEC": 10.0}, r"30\.0000,10.*2\.0000,10.*position=", {"position": "30,10"}),
        (
            UNDATED | {"MJD-OBS": 59120.5, "DATE-OBS": "2020-09-28T02:00"},
            "T12:00.*T02:00.*date=",
            {"date": 59120.5},
        ),
        (UNDATED | {"MJD-OBS": 59120.0, "DATE-OBS": "2020-09-28"}, "no date.*date=", {"date": 59120.5}),
        ({"MJD-OBS": 59119.4, "MJD-END": 59121.6}, r"spans 2\.2 days.*barycentric=V", {"date": 59120.5}),
        ({"VCORRTYP": "heliocentric"}, "TOPOCENT.*HELIOCENTRIC.*frame=", {"frame": "topocentric"}),
    ],
)
def test_a_header_that_contradicts_itself_gives_no_correction(write, cards, refusal, remedy):
    right = barycentric_correction(read_exposure(write(FLUX, AXIS | SEEN)).observation)
    path = write(FLUX, AXIS | SEEN | cards)
    with pytest.raises(InputError, match=refusal):
        barycentric_correction(read_exposure(path).observation)
    assert barycentric_correction(read_exposure(path, **remedy).observation) == right


@pytest.mark.parametrize(
    ("kind", "power"), [(StdDevUncertainty, 1), (VarianceUncertainty, 2), (InverseVariance, -2)]
)
def test_astropys_kinds_of_error(tmp_path, kind, power):
    for flux, axis in (FLUX, "3"), (FLUX[:, 0, 0], "1"):
        cards = {key.replace("3", axis): value for key, value in AXIS.items()}
        data = CCDData(flux, unit="adu", uncertainty=kind((flux / 5) ** power), meta=cards)
        data.write(tmp_path / "a.fits", overwrite=True)
        np.testing.assert_allclose(read_exposure(tmp_path / "a.fits").error, flux.T / 5, rtol=1e-5)


def test_a_kcwi_cube_is_not_corrected_twice_and_keeps_its_errors_and_flags(write):
    mask, flags = (FLUX < 55).astype("u1"), 8 * (FLUX > 145).astype("u1")
    cards = AXIS | SEEN | {"SPECSYS": None, "VCORR": 12.0, "VCORRTYP": "heliocentric"}
    for name in "UNCERT", "STD":
        cube = read_exposure(
            write(FLUX, cards, image("MASK", mask), image(name, FLUX / 5), image("FLAGS", flags))
        )
        assert barycentric_correction(cube.observation) == 0
        np.testing.assert_array_equal(cube.error, np.where((FLUX >= 55) & (FLUX <= 145), FLUX / 5, 0).T)


def test_logarithms_of_wavelength(write):
    wave = np.geomspace(2.0, 2.3, 40)
    for label, values in {
        "loglam": np.log10(1e4 * wave),
        "ln(wave)": np.log(wave),
        "log10_wl": np.log10(wave),
    }.items():
        np.testing.assert_allclose(read_exposure({label: values, "flux": FLUX[:, 0, 0]}).wavelength, wave)
    with pytest.raises(InputError, match="base that cannot be told"):
        read_exposure({"log_wave": np.log(wave), "flux": FLUX[:, 0, 0]})
    start, step = np.log10(2e4), np.log10(wave[1] / wave[0])
    cards = {"CRVAL1": start, "CDELT1": step, "CRPIX1": 1}
    for kind in (
        {"CTYPE1": "LOG-LINEAR"},
        {"CTYPE1": "WAVE-LOG", "CUNIT1": "Angstrom"},
        {"CUNIT1": "log(Angstrom)"},
    ):
        np.testing.assert_allclose(read_exposure(write(FLUX[:, 0, 0], cards | kind)).wavelength, wave)
    with pytest.raises(InputError, match="could be microns, or a logarithm"):
        read_exposure(write(FLUX[:, 0, 0], cards | {"CTYPE1": "WAVE-LOG"}))


JWST = {"TELESCOP": "JWST", "INSTRUME": "NIRSPEC", "GRATING": "G235H"}


def test_jwst_masks_by_do_not_use_and_refuses_detector_images(write):
    quality = np.resize(np.array([0, 2, 4, 1, 3, 513], "u4"), FLUX.shape)
    slicer = AXIS | {"CTYPE1": "NRSSLICERX", "CUNIT1": "meter"}
    cube = read_exposure(write(None, JWST, image("SCI", FLUX, **slicer), image("DQ", quality)))
    np.testing.assert_array_equal(cube.good, np.isin(quality, (0, 2, 4)).T)
    table = Table({"WAVELENGTH": WAVE, "FLUX": FLUX[:, 0, 0], "DQ": quality.ravel()[:40]})
    assert read_exposure(write(None, JWST, fits.BinTableHDU(table))).good[:6].tolist() == 3 * [True] + 3 * [
        False
    ]
    with pytest.raises(InputError, match="a detector image: give the s3d cube"):
        read_exposure(
            write(None, JWST, image("SCI", FLUX[:, 0].T), image("WAVELENGTH", WAVE + 0 * FLUX[:, 0].T))
        )


@pytest.mark.parametrize(
    ("disperser", "ends", "published"),
    [
        ("G395H", (2.87, 5.2), (1930, 3685)),
        ("G235H", (1.66, 3.1), (1875, 3695)),
        ("G140M", (0.98, 1.82), (700, 1300)),
        ("PRISM", (1.2, 5.0), (30, 286)),
    ],
)
def test_nirspecs_resolution_follows_stscis_curves(write, disperser, ends, published):
    table = fits.BinTableHDU(Table({"WAVELENGTH": np.linspace(*ends, 40), "FLUX": FLUX[:, 0, 0]}))
    spectrum = read_exposure(write(None, JWST | {"GRATING": disperser}, table))
    assert spectrum.resolution[[0, -1]] == pytest.approx(published, rel=0.01, abs=1)


@pytest.mark.parametrize("layout", ["osiris", "nirspec", "miri", "sinfoni", "eris"])
def test_a_stated_resolution_beats_the_nominal_one(small_cube, tmp_path, layout):
    path = layouts.write(layout, small_cube, tmp_path / "a.fits")
    assert read_exposure(path).observation.nominal_resolution
    fits.setval(path, "SPEC_RES", value=5090.0)
    cube = read_exposure(path)
    assert (cube.resolution, cube.observation.resolution, cube.observation.nominal_resolution) == (
        None,
        5090,
        False,
    )


def test_a_templates_stated_resolution_counts_as_the_option_does(write):
    planet = jaxrv.simulate_planet()
    table = fits.BinTableHDU(Table({"wave_vac_um": planet.wavelength[::4], "flux": planet.flux[::4]}))
    template = read_exposure(write(None, {"SPEC_RES": 9000.0}, table))
    data = jaxrv.Spectrum(2.29 + 2.5e-4 * np.arange(120), FLUX.ravel()[:120])
    model = jaxrv.Model(template=template, isolated=True, resolution=4000)
    for own, resolution in (model, 9000), (replace(model, template_resolution=12000), 12000):
        blurred = prepare(data, own, barycentric="none").bands[0].blurred(template)
        assert blurred == pytest.approx(np.hypot(layouts.C / resolution / 2.3548, 8 / 6**0.5), rel=1e-3)


def test_all_missing_settings_are_named_at_once(write):
    cube = read_exposure(write(FLUX, AXIS | {"CTYPE3": "LINEAR", "RA": 30.0, "DEC": 10.0}))
    template = read_exposure({"wave_um": WAVE, "flux": FLUX[:, 0, 0]})
    with pytest.raises(
        InputError, match=r"frame=.*date=.*site=.*medium=.*resolution=.*table::medium="
    ) as said:
        jaxrv.detect(cube, jaxrv.Model(template=template, star_in_field=True))
    assert "position=" not in str(said.value) and "barycentric=" not in str(said.value)


@pytest.mark.parametrize("layout", layouts.CUBES)
def test_a_large_cube_is_described_from_a_sample(small_cube, tmp_path, monkeypatch, layout):
    path = layouts.write(layout, small_cube, tmp_path / "a.fits")
    whole, sizes, build = jaxrv.inspect_file(path), [], jaxrv.Cube.__init__
    monkeypatch.setattr(generic, "_GLIMPSE", 250)
    monkeypatch.setattr(
        jaxrv.Cube, "__init__", lambda *a, **k: sizes.append(k["flux"].size) or build(*a, **k)
    )
    assert jaxrv.inspect_file(path) == whole | {"masked_share": pytest.approx(0.1, abs=0.05)}
    assert sizes == [240, 240]


@pytest.mark.parametrize(
    ("shape", "pack", "refusal"),
    [
        ((10**8,), gzip.compress, "rows exceed"),
        ((20_000, 20_000), bz2.compress, "cells exceed"),
        ((500, 500, 2000), gzip.compress, "unpacked bytes exceed.*decompress it first"),
    ],
)
def test_a_small_file_that_claims_gigabytes_is_refused_from_its_header(
    tmp_path, monkeypatch, shape, pack, refusal
):
    header = fits.PrimaryHDU(np.ones((1,) * len(shape), "f4")).header
    header.update({f"NAXIS{k}": size for k, size in enumerate(shape, 1)})
    (path := tmp_path / "a.fits").write_bytes(pack(header.tostring().encode() + bytes(10**5)))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(InputError, match=refusal):
        read_exposure(path)
    assert list(tmp_path.iterdir()) == [path]
