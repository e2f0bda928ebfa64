"""An unstated medium is told from lines, or else no RV is given."""

import numpy as np
import pytest
import xarray
from astropy.io import fits
from scipy.ndimage import gaussian_filter1d

import jaxrv
from jaxrv import InputError, read_exposure
from jaxrv.model.checks import check_stated
from jaxrv.simulate import spectra
from layouts import C, vacuum_to_air

pytestmark = pytest.mark.filterwarnings("ignore::jaxrv.JaxrvWarning")

MEDIA = pytest.mark.parametrize("written", [np.asarray, vacuum_to_air], ids=["vacuum", "air"])
CHANNELS = 2.0 + 2.5e-4 * np.arange(1500)


def recorded(spectrum, rv=0.0):
    """At R 4,000."""
    sigma = C / 4000 / 2.355 / np.median(C * np.diff(np.log(spectrum.wavelength)))
    return np.interp(CHANNELS / (1 + rv / C), spectrum.wavelength, gaussian_filter1d(spectrum.flux, sigma))


def fit(data, template=None):
    model = jaxrv.Model(template=template or jaxrv.simulate_planet(), isolated=True, resolution=4000)
    check_stated(data, model, "none")


@MEDIA
@pytest.mark.parametrize("model", [jaxrv.simulate_planet, spectra.a_star, spectra.sky])
def test_a_models_own_lines_tell(model, written):
    model = model()
    found = read_exposure({"wave_um": written(model.wavelength), "flux": model.flux})
    np.testing.assert_allclose(found.wavelength, model.wavelength, rtol=1e-7)
    fit(model, found)


@MEDIA
def test_a_grids_lines_tell(written):
    models = [jaxrv.simulate_planet(kelvin) for kelvin in (1000, 1400)]
    axes = {"teff": [1000, 1400], "wavelength": written(models[0].wavelength)}
    grid = jaxrv.read_grid(xarray.DataArray([each.flux for each in models], axes, list(axes)))
    np.testing.assert_allclose(grid.wavelength, models[0].wavelength, rtol=1e-7)


@pytest.mark.parametrize("first", range(0, 70, 10))
def test_samples_too_coarse_to_place_a_line_do_not_tell(first):
    star = spectra.a_star()
    rows = np.flatnonzero((star.wavelength > 2.1) & (star.wavelength < 2.24))[first::70]
    flux = gaussian_filter1d(star.flux, 60)[rows]
    assert read_exposure({"wave_um": star.wavelength[rows], "flux": flux}).observation.medium is None


def test_a_model_whose_lines_do_not_tell_reads_and_gives_no_rv(tmp_path):
    flux = 2 + gaussian_filter1d(np.random.default_rng(0).standard_normal(CHANNELS.size), 1)
    for teff in 1, 2:
        np.savetxt(tmp_path / f"T{teff}.txt", np.c_[CHANNELS, flux])
    grid = jaxrv.GridInterpolator(jaxrv.read_grid(tmp_path, pattern="T{teff}.txt"))
    for template in read_exposure(tmp_path / "T1.txt"), grid, grid.spectrum(teff=1):
        with pytest.raises(InputError, match="::medium=vacuum"):
            fit(jaxrv.simulate_planet(), template)
    fit(jaxrv.simulate_planet(), read_exposure(f"{tmp_path}/T1.txt::medium=air"))


@pytest.mark.parametrize("rv", [-82, 0, 20])
@pytest.mark.parametrize("more", [{}, {"error": np.full(CHANNELS.size, 0.01)}])
def test_an_exposures_own_lines_do_not_tell(rv, more):
    table = {"wave_um": CHANNELS, "flux": recorded(jaxrv.simulate_planet(), rv)} | more
    with pytest.raises(InputError, match='medium="vacuum" or medium="air"'):
        fit(read_exposure(table))
    fit(read_exposure(table, medium="vacuum"))


@MEDIA
@pytest.mark.parametrize("moved", [0, -28, 28])
def test_tellurics_tell_in_a_cube_even_once_it_is_barycentric(shared, tmp_path, written, moved):
    air = recorded(read_exposure(shared / "data/sky/mktrans_zm_16_15.dat.fits"), moved)
    flux = air[:, None, None] * np.arange(1.0, 13).reshape(3, 4)
    flux += 0.1 * np.random.default_rng(0).standard_normal(flux.shape)
    hdus = fits.HDUList([fits.PrimaryHDU(flux), fits.ImageHDU(written(CHANNELS), name="WAVE")])
    hdus.writeto(tmp_path / "a.fits")
    fit(cube := read_exposure(tmp_path / "a.fits"))
    np.testing.assert_allclose(cube.wavelength, CHANNELS, rtol=1e-7)


@MEDIA
@pytest.mark.parametrize("name", ["Gl229B_spectrum_CO.dat", "cloudy_1500K_H.txt", "Vega50000_new.fits"])
def test_published_models_that_no_list_was_made_from(shared, written, name):
    model = read_exposure(shared / "data/models" / name, medium="vacuum")
    found = read_exposure({"wave_um": written(model.wavelength), "flux": model.flux})
    assert found.observation.medium == "vacuum if at rest"
    np.testing.assert_allclose(found.wavelength, model.wavelength, rtol=1e-7)
