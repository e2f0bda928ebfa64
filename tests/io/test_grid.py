import shutil
from itertools import product

import numpy as np
import pytest
import xarray
from astropy.io import fits
from astropy.table import Table

from jaxrv import InputError, JaxrvWarning, ModelGrid, read_grid
from jaxrv.data import limits
from jaxrv.io.spectra.grid_parameters import known_parameters

pytestmark = pytest.mark.filterwarnings("ignore::jaxrv.JaxrvWarning")

WAVE = np.linspace(2, 2.5, 11)
TEFF, LOGG = np.array([900.0, 1000, 1200]), np.array([4.0, 4.5])
FLUX = TEFF[:, None, None] + LOGG[:, None] * WAVE
PATTERN = "m_T{teff}_g{logg}.*"


@pytest.fixture
def folder(tmp_path):
    for teff, logg in product(TEFF, LOGG):
        np.savetxt(tmp_path / f"m_T{teff:g}_g{logg}.txt", np.c_[1e3 * WAVE, teff + logg * WAVE])
    (tmp_path / "README").write_text("Simulated models")
    return tmp_path


def assert_is_the_grid(grid):
    assert {key: values.tolist() for key, values in grid.axes.items()} == {"teff": [*TEFF], "logg": [*LOGG]}
    np.testing.assert_allclose(grid.wavelength, WAVE)
    np.testing.assert_allclose(grid.flux, FLUX)


def test_a_folder_with_a_pattern_warns_once(folder):
    with pytest.warns(JaxrvWarning, match="read as nm") as caught:
        assert_is_the_grid(read_grid(folder, pattern=PATTERN, medium="vacuum"))
    assert len(caught) == 1


def test_selecting_models_and_wavelengths(folder):
    grid = read_grid(
        folder, pattern=PATTERN, select={"logg": 4.5, "teff": (950, 2000)}, wavelength_range=(2.12, 2.22)
    )
    assert list(grid.axes) == ["teff"]
    np.testing.assert_allclose(grid.flux, FLUX[1:, 1, 2:6])


def test_models_sampled_differently(folder):
    np.savetxt(folder / "m_T900_g4.0.txt", np.c_[[1.9, 2.6], 900 + 4 * np.array([1.9, 2.6])])
    with pytest.warns(JaxrvWarning, match="sampled differently"):
        assert_is_the_grid(read_grid(folder, pattern=PATTERN))


def test_faulty_folders(folder, monkeypatch):
    for options, message in [
        ({}, "none of its 7 files is of a known family"),
        ({"pattern": "m_*.txt"}, "must name each parameter"),
        ({"pattern": PATTERN, "select": {"mass": 1}}, "no parameter 'mass'"),
        ({"pattern": PATTERN, "wavelength_range": (1, 2.2)}, "does not hold 1 to 2.2"),
        ({"pattern": "m_T{teff}_*"}, "have the same parameters"),
    ]:
        with pytest.raises(InputError, match=message):
            read_grid(folder, **options)
    monkeypatch.setattr(limits, "MAX_MODEL_GRID_POINTS", 50)
    with pytest.raises(InputError, match="66 grid points exceed"):
        read_grid(folder, pattern=PATTERN)
    (folder / "m_T1000_g4.5.txt").unlink()
    with pytest.raises(InputError, match=r"1 of its 6 models .*: teff=1000, logg=4\.5"):
        read_grid(folder, pattern=PATTERN)


def test_parameters_in_fits_headers(tmp_path):
    for index, (teff, logg) in enumerate(product(TEFF, LOGG)):
        table = fits.BinTableHDU(Table({"wave": WAVE, "flux": teff + logg * WAVE}))
        primary = fits.PrimaryHDU(header=fits.Header({"TEFF": teff, "LOGG": logg, "ZSCALE": 0.0}))
        fits.HDUList([primary, table]).writeto(tmp_path / f"{index}.fits")
    assert_is_the_grid(read_grid(tmp_path))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sp_t1000g100nc_m-0.5.gz", {"teff": 1000, "logg": 4, "mh": -0.5, "co": 1}),
        ("sp_t1000g316nc_m0.0_co1.5", {"teff": 1000, "logg": 4.5, "mh": 0, "co": 1.5}),
        ("t1300g3160f2_m+0.5_co1.0.spec", {"teff": 1300, "logg": 5.5, "mh": 0.5, "co": 1, "fsed": 2}),
        ("1000K_1000g_logkzz2.spec", {"teff": 1000, "logg": 5, "logkzz": 2}),
        ("SAND_z-0.15_a-0.05_t1000_g4.0_silver.fits", {"teff": 1000, "logg": 4, "mh": -0.15, "alpha": -0.05}),
        ("lte05500-4.00-0.5.PHOENIX-ACES-HiRes.fits", {"teff": 5500, "logg": 4, "mh": -0.5, "alpha": 0}),
        ("lte012.5-4.5-0.0a+0.2.BT-Settl.spec.7.xz", {"teff": 1250, "logg": 4.5, "mh": 0, "alpha": 0.2}),
        ("lte012-3.5+0.3.BT-Settl.7.bz2", {"teff": 1200, "logg": 3.5, "mh": 0.3, "alpha": 0}),
    ],
)
def test_known_families(tmp_path, name, expected):
    assert known_parameters(tmp_path / name) == expected


def test_real_elf_owl_files(shared, tmp_path):
    source = next(shared.glob("data/models/*.nc"))
    for teff in ("1200.0", "900.0"):
        shutil.copy(source, tmp_path / source.name.replace("1200.0", teff))
    grid = read_grid(tmp_path, wavelength_range=(2.2, 2.3))
    assert {key: values.tolist() for key, values in grid.axes.items()} == {"teff": [900, 1200]}
    wavelength, flux = np.loadtxt(shared / "data/models/elfowl_1200K.txt").T
    np.testing.assert_allclose(
        grid.flux[1], flux[np.searchsorted(wavelength, grid.wavelength - 1e-7)], rtol=1e-5
    )


@pytest.mark.parametrize("engine", [None, "scipy", "h5netcdf"])
def test_xarray_in_any_order_and_unit(tmp_path, engine):
    coords = {
        "wavelength": ("wavelength", 1e3 * WAVE[::-1], {"units": "nm"}),
        "teff": TEFF[::-1],
        "logg": LOGG,
    }
    values = (FLUX * WAVE**2)[::-1, :, ::-1].transpose(2, 0, 1)
    source = xarray.DataArray(values, coords, name="flux", attrs={"units": "Jy"})
    if engine:
        source.to_netcdf(tmp_path / "grid.nc", engine=engine)
        source = tmp_path / "grid.nc"
    assert_is_the_grid(read_grid(source))
    np.testing.assert_allclose(
        read_grid(source, select={"logg": 4}, wavelength_range=(2.12, 2.22)).flux, FLUX[:, 0, 2:6]
    )
    if engine:
        source.write_bytes(source.read_bytes()[:-300])
        with pytest.raises(InputError, match="truncated"):
            read_grid(source)


def test_the_type_refuses_holes_by_name_and_is_frozen():
    grid = ModelGrid(WAVE, {"teff": TEFF, "logg": LOGG}, FLUX)
    assert not grid.flux.flags.writeable
    holed = FLUX.copy()
    holed[2, 0, 3] = np.nan
    with pytest.raises(InputError, match="teff=1200, logg=4"):
        ModelGrid(WAVE, grid.axes, holed)
    with pytest.raises(InputError, match=r"expected \(3, 11\)"):
        ModelGrid(WAVE, {"teff": TEFF}, FLUX)
