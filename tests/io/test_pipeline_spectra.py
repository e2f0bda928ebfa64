"""Spectra laid out as their pipelines write them, and real files of those pipelines."""

import numpy as np
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table

import layouts
from jaxrv import InputError, JaxrvWarning, inspect_file, read_grid, read_spectrum

pytestmark = pytest.mark.filterwarnings("ignore::jaxrv.JaxrvWarning")

WAVE = 1.6 + 1e-4 * np.arange(64)
FLUX = 1 + 0.3 * np.sin(np.arange(64))
ERROR = 0.01 * FLUX
ORDERS = WAVE + 0.005 * np.arange(3)[:, None]


@pytest.fixture
def written(tmp_path):
    """A file of images and tables, each given alone or with its cards."""

    def write(*parts, name="s.fits"):
        hdus = []
        for data, cards in (part if isinstance(part, tuple) else (part, {}) for part in parts):
            kind = fits.BinTableHDU if isinstance(data, dict) else fits.ImageHDU if hdus else fits.PrimaryHDU
            hdus.append(kind(Table(data) if isinstance(data, dict) else data))
            hdus[-1].header.update(cards)
        fits.HDUList(hdus).writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return write


def check(spectrum, wavelength=WAVE, scale=1.0, errors=True):
    orders = np.size(wavelength) // WAVE.size
    np.testing.assert_allclose(spectrum.wavelength, np.ravel(wavelength), rtol=1e-9)
    np.testing.assert_allclose(spectrum.flux, scale * np.tile(FLUX, orders), rtol=1e-6)
    assert np.unique(spectrum.order).size == orders and (spectrum.error is not None) == errors
    if errors:
        np.testing.assert_allclose(spectrum.error, scale * np.tile(ERROR, orders), rtol=1e-6)


def test_groups_of_columns_in_several_tables_are_orders(written):
    def chip(rows):
        kinds = {"SPEC": [FLUX] * 3, "ERR": [ERROR] * 3, "WL": 1e3 * ORDERS}
        return {f"0{k + 2}_01_{kind}": values[k] for k in rows for kind, values in kinds.items()}

    path = written((None, {"INSTRUME": "CRIRES"}), chip([0, 1]), chip([2]))
    check(read_spectrum(path), ORDERS)
    check(read_spectrum(path, columns="flux,error,wavelength"), ORDERS)
    with pytest.raises(InputError, match="column '02_01_SPEC' is no wavelength"):
        read_spectrum(path, columns="wavelength,flux,error")


def test_pypeit(written):
    def order(k, scale):
        columns = {"TRACE_SPAT": FLUX}
        for way, own in (("OPT", scale), ("BOX", 7 * scale)):
            columns |= {f"{way}_WAVE": 1e4 * ORDERS[k], f"{way}_FLAM": own * FLUX}
            columns |= {f"{way}_FLAM_IVAR": (own * ERROR) ** -2, f"{way}_COUNTS": FLUX + 9}
            columns |= {f"{way}_COUNTS_SIG": FLUX, f"{way}_COUNTS_SKY": FLUX, f"{way}_MASK": FLUX > 0}
        return columns, {"PYPELINE": "Echelle", "ECH_NAME": scale, "VEL_TYPE": "barycentric"}

    path = written((None, {"PYP_SPEC": "keck_nires"}), *(order(k, s) for k in range(3) for s in (1, 2)))
    with pytest.warns(JaxrvWarning, match="holds 4 spectra"):
        check(spectrum := read_spectrum(path), ORDERS)
    assert spectrum.observation.frame == "barycentric"
    check(read_spectrum(path, trace=1), ORDERS, 2)
    check(read_spectrum(path, columns="flux=BOX_FLAM"), ORDERS, 7)


def test_what_one_means_in_a_mask():
    table = {"wave_um": WAVE, "flux": FLUX, "ivar": ERROR**-2}
    most, few = np.arange(64) > 2, FLUX > 1
    with pytest.warns(JaxrvWarning, match="1 was taken to mean good"):
        np.testing.assert_array_equal(read_spectrum(table | {"mask": most}).good, most)
    for bad in (~most, np.where(most, np.nan, 1)):
        np.testing.assert_array_equal(read_spectrum(table | {"mask": bad}).good, most)
    np.testing.assert_array_equal(read_spectrum(table | {"mask": few, "ivar": few * 1.0}).good, few)
    np.testing.assert_array_equal(read_spectrum(table | {"mask": few}, columns="good=mask").good, few)
    np.testing.assert_array_equal(read_spectrum(table | {"mask": most}, columns="flag=mask").good, ~most)


def test_jwst_sources_are_not_orders_and_another_flux_is_noted(written):
    def source(number, shift):
        columns = {"WAVELENGTH": WAVE + shift, "FLUX": number * FLUX, "BKGD_ERROR": FLUX}
        return columns | {"FLUX_ERROR": number * ERROR, "RF_FLUX": 2 * FLUX}, {"SOURCEID": 100 + number}

    path = written((None, {"TELESCOP": "JWST"}), source(1, 0), source(3, 0.004))
    assert sum("0 101, 1 103" in note or "flux=RF_FLUX" in note for note in inspect_file(path)["notes"]) == 2
    check(read_spectrum(path))
    check(read_spectrum(path, trace="103"), WAVE + 0.004, 3)
    assert inspect_file(path, trace="all")["orders"] == 2
    np.testing.assert_allclose(read_spectrum(path, columns="flux=RF_FLUX").flux, 2 * FLUX)
    with pytest.raises(InputError, match="has no trace 2"):
        read_spectrum(path, trace=2)
    with pytest.raises(InputError, match="has no column 'RF'"):
        read_spectrum(path, columns="flux=RF")


@pytest.mark.parametrize("other", ["Pixel", "Sky", "SNR", "continuum", "signal_to_noise", "sky_err", "Gain"])
@pytest.mark.parametrize("flux", ["Extracted", "flux"])
def test_a_named_column_is_not_taken_for_the_error(flux, other):
    check(read_spectrum({"wave_um": WAVE, flux: FLUX, other: np.arange(64.0) + 1}), errors=False)


def test_nor_for_the_wavelength():
    with pytest.raises(InputError, match="cannot tell what its 2 columns hold"):
        read_spectrum({"pixel": np.arange(64) + 1500, "flux": FLUX})


@pytest.mark.parametrize("labelled", [True, False])
def test_wavelengths_in_a_later_image(written, labelled):
    """APOGEE's layout, with and without its labels."""
    flags = np.zeros((3, 64), "i2")
    units = "Flux (1e-17 erg/s/cm^2/Ang)", "Flux Error (1e-17 erg/s/cm^2/Ang)", "Flag Mask (bitwise)"
    units += "Wavelength (Ang)", "Sky (1e-17 erg/s/cm^2/Ang)", "Sky Error (1e-17 erg/s/cm^2/Ang)"
    images = FLUX + flags, ERROR + flags, flags, 1e4 * ORDERS, FLUX + flags + 5, FLUX + flags
    cards = [{"BUNIT": unit, "CTYPE1": "Pixel"} if labelled else {} for unit in units]
    check(read_spectrum(written(None, *zip(images, cards, strict=True))), ORDERS)
    flags[1, 5] = 4
    assert np.flatnonzero(~read_spectrum(written(None, *zip(images, cards, strict=True))).good) == 64 + 5


def test_variances_in_a_file_beside_the_spectrum(written):
    path = written((np.tile(FLUX, (3, 1)), {"INSTRUME": "IGRINS"}), ORDERS, name="a.spec.fits")
    check(read_spectrum(path), ORDERS, errors=False)
    written(np.tile(ERROR**2, (3, 1)), name="a.variance.fits")
    check(read_spectrum(path), ORDERS)


@pytest.mark.parametrize(
    "cards",
    [
        {"CTYPE1": "WAVE", "CUNIT1": "um", "CRVAL1": 1.95, "CDELT1": 5e-4, "CRPIX1": 1086},
        {"CTYPE1": "RA---TAN", "CUNIT1": "deg", "CRVAL1": 2.1, "CDELT1": 3e-6, "CRPIX1": 32.5},
    ],
)
def test_an_image_of_columns_wins_over_a_leftover_wcs(written, cards):
    for image in (np.array([WAVE, FLUX]), np.array([WAVE, FLUX]).T):
        check(read_spectrum(written((image, cards))), errors=False)
    with pytest.raises(InputError, match="gives no wavelengths"):
        read_spectrum(written((np.array([FLUX, ERROR]).T, cards)))


def test_iraf_bands(written):
    cards = {"CRVAL1": 16000.0, "CD1_1": 1.0, "CRPIX1": 1, "WAT1_001": "label=Wavelength units=angstroms"}
    bands = np.array([FLUX, 2 * FLUX, 3 * FLUX, ERROR])[:, None]
    check(read_spectrum(written((bands, cards))))
    check(read_spectrum(written((bands[[0, 1, 3]], cards | {"BANDID3": "sigma - background none"}))))
    check(read_spectrum(written((bands[:3], cards))), errors=False)


def test_iraf_multispec(written):
    x = np.linspace(-1, 1, 64)
    specs = ["0 16000 1 64 0 1 9", "1 4.21 1e-5 64 0.001 1 9", "2 1 1 64 0 1 9 1 0 2 3 1 64 17000 30 2"]
    text = "wtype=multispec " + " ".join(f'spec{k} = "{k} {k} {spec}"' for k, spec in enumerate(specs, 1))
    cards = {"CTYPE1": "MULTISPE", "WAT1_001": "wtype=multispec label=Wavelength units=angstroms"}
    cards |= {f"WAT2_{k + 1:03}": text[68 * k : 68 * k + 68] for k in range(3)}
    expected = [1e4 * WAVE, 10 ** (4.21 + 1e-5 * np.arange(64)) / 1.001, 17000 + 30 * x + 3 * x**2 - 1]
    check(read_spectrum(written((np.tile(FLUX, (3, 1)), cards))), 1e-4 * np.array(expected), errors=False)
    with pytest.raises(InputError, match="multispec wavelengths are damaged"):
        read_spectrum(written((np.tile(FLUX, (4, 1)), cards)))


def test_no_range_is_impossible(written):
    cards = {"TELESCOP": "JWST", "CRVAL1": 1.6e-6, "CDELT1": 1e-10, "CRPIX1": 1}
    check(read_spectrum(written((FLUX, cards))), errors=False)
    for scale, unit in ((1e-6, "um"), (1, "nm"), (1e4, "um"), (1, "m")):
        with pytest.raises(InputError, match=f"in {unit}, its wavelengths would be .* cannot be"):
            read_spectrum({f"wave ({unit})": scale * WAVE, "flux": FLUX})


@pytest.mark.parametrize(("step", "rounded"), [(2.5e-4, True), (4e-5, True), (1.4e-3, True), (2e-3, False)])
def test_rounded_wavelengths_are_named(step, rounded):
    notes = inspect_file({"wave_um": (2 + step * np.arange(64)).round(3), "flux": FLUX})["notes"]
    assert any("rounded to 0.001 um" in note for note in notes) == rounded


@pytest.mark.parametrize("header", ["", "wave\tflux\n", "\twave\t\t\tflux\n"])
def test_tabs_that_only_align(text_file, header):
    lines = [
        f"\t{w:.4f}" + "\t" * (2 + k % 2) + f"{f}\n" for k, (w, f) in enumerate(zip(WAVE, FLUX, strict=True))
    ]
    check(read_spectrum(text_file(header + "".join(lines))), errors=False)


def test_an_empty_column_between_tabs_stays_empty(text_file):
    lines = "".join(f"{w:.4f}\t\t{f}\n" for w, f in zip(WAVE, FLUX, strict=True))
    check(read_spectrum(text_file("wave\terror\tflux\n" + lines)), errors=False)
    check(read_spectrum(text_file(lines), columns="wavelength,_,flux"), errors=False)


@pytest.mark.parametrize("form", ["tabledata", "binary2"])
def test_votables(tmp_path, text_file, form):
    table = Table({"WAVELENGTH": 1e4 * WAVE * 0.1 * u.nm, "FLUX": FLUX, "ERR": ERROR})
    table.write(path := tmp_path / "s.xml", format="votable", tabledata_format=form)
    check(read_spectrum(path))
    text = path.read_text()
    served = text.replace(
        "<TABLE>", '<TABLE><PARAM name="a" datatype="char" value="svo.cab/models/bt-settl"/>'
    )
    np.testing.assert_allclose(layouts.vacuum_to_air(read_spectrum(text_file(served)).wavelength), WAVE, 3e-8)
    with pytest.raises(InputError, match="not a valid VOTable"):
        read_spectrum(text_file(text[: len(text) // 2]))
    with pytest.raises(InputError, match="keeps its data elsewhere"):
        read_spectrum(
            text_file(text.replace("<DATA>", f'<DATA><FITS><STREAM href="{path.as_uri()}"/></FITS>'))
        )


@pytest.mark.parametrize(
    ("file", "shape", "orders", "low", "high", "errors"),
    [
        ("spectra/ABPicb_SINFONI_HK_columns.fits", [2172], 1, 1.4075, 2.493, False),
        ("spectra/ABPicb_SINFONI_JHK_columns.fits", [4408], 2, 1.088, 2.493, False),
        ("spectra/crires_pixel_column.fits", [1024], 1, 2.1119, 2.1236, False),
        ("spectra/crires_gl588.fits", [21 * 2048], 21, 1.946, 2.501, True),
        ("spectra/SDCK_20201202_0059.spec.fits", [26 * 2048], 26, 1.8473, 2.5188, True),
        ("cubes/kmos_gum43.fits.gz", [17, 17, 2048], 1, 1.925, 2.4997, True),
        ("cubes/gmos_ngc3081.fits", [6, 8, 1800], 1, 0.56295, 0.6850, True),
    ],
)
def test_real_files(shared, file, shape, orders, low, high, errors):
    found = inspect_file(shared / "data" / file)
    assert (found["shape"], found["orders"], found["has_errors"]) == (shape, orders, errors)
    assert found["wavelength_range"] == pytest.approx([low, high], rel=1e-4)


def test_a_real_multispec_header_gives_its_pipelines_wavelengths(shared, tmp_path):
    with fits.open(shared / "data/spectra/SDCK_20201202_0059.spec.fits") as hdus:
        hdus[0].writeto(tmp_path / "alone.fits")
        np.testing.assert_allclose(
            read_spectrum(tmp_path / "alone.fits").wavelength, hdus[1].data.ravel(), 1e-8
        )


def test_a_real_grid_of_votables(shared):
    folder = shared / "data/models/btsettl_svo"
    grid = read_grid(folder, wavelength_range=(2, 2.4))
    assert {key: values.tolist() for key, values in grid.axes.items()} == {
        "teff": list(range(1200, 1800, 100))
    }
    assert inspect_file(next(folder.iterdir()))["file_medium"] == "air"
