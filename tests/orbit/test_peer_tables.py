"""orvara's and Octofitter's tables, several at once, and the Hipparcos–Gaia catalogue."""

import numpy as np
import pytest
from astropy.table import Table

from jaxrv import InputError, JaxrvWarning, RADec, RadialVelocity, SepPA, read_hgca, read_orbit_table

pytestmark = pytest.mark.filterwarnings("error::jaxrv.JaxrvWarning")

ORVARA_RV = "# Epoch[JD] RV[m/s] RV_err[m/s] InstrumentID\n2455197.5\t-706.5\t1.5\t0\n2455562.5\t20\t2\t1\n"
ORVARA_POSITIONS = "# Date Sep Err_Sep PA Err_PA Sep_PA_Corr PlanetID\n2010.0 0.608 0.011 156.4 1.3 0.2 1\n"
OCTOFITTER = "epoch,ra,dec,σ_ra,σ_dec,cor\n55197,69.3,-448.9,1.9,1.8,-0.1\n"
STAR = [
    RadialVelocity(55197, 0, -0.7065, 0.0015, instrument="0"),
    RadialVelocity(55562, 0, 0.02, 0.002, instrument="1"),
]


@pytest.fixture
def read(tmp_path):
    def read(*texts, stated=""):
        for index, text in enumerate(texts):
            (tmp_path / f"t{index}.txt").write_text(text, "utf-8")
        return read_orbit_table(*(f"{tmp_path}/t{index}.txt{stated}" for index in range(len(texts))))

    return read


def assert_rows(table, expected):
    assert len(table.measurements) == len(expected)
    for row, other in zip(table.measurements, expected, strict=True):
        assert vars(row) == pytest.approx(vars(other))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (ORVARA_RV, STAR),
        (
            ORVARA_RV.replace("[m/s]", "[km/s]")
            .replace("-706.5\t1.5", "-0.7065\t0.0015")
            .replace("20\t2", "0.02\t0.002"),
            STAR,
        ),
        (ORVARA_RV.replace("[JD]", "[BJD-2450000]").replace("2455", "5"), STAR),
        (ORVARA_POSITIONS, [SepPA(55197, 2, 608, 11, 156.4, 1.3, 0.2)]),
        (OCTOFITTER, [RADec(55197, 1, 69.3, 1.9, -448.9, 1.8, -0.1)]),
        (
            "epoch,sep,pa,σ_sep,σ_pa\n55197,505,3.1415926536,10,0.0174532925\n",
            [SepPA(55197, 1, 505, 10, 180, 1)],
        ),
    ],
)
def test_a_peers_table_is_read_in_its_own_units(read, text, expected):
    assert_rows(read(text), expected)


def test_what_a_table_leaves_unsaid_is_warned_of_or_stated(read):
    with pytest.warns(JaxrvWarning, match="read as orvara's: RVs in m/s"):
        assert_rows(read(ORVARA_RV.partition("\n")[2]), STAR)
    with pytest.warns(JaxrvWarning, match="separations in arcsec"):
        assert_rows(read("2455197.5 0.6 0.01 156 1\n"), [SepPA(55197, 1, 600, 10, 156, 1)])
    rvs = "epoch,rv,σ_rv\n55197,-6540,130\n"
    with pytest.warns(JaxrvWarning, match="read as the star's RVs"):
        assert_rows(read(rvs), [RadialVelocity(55197, 0, -6.54, 0.13)])
    stated = read(rvs, stated="::object=c::instrument=KPIC")
    assert_rows(stated, [RadialVelocity(55197, 2, -6.54, 0.13, instrument="KPIC", frame="relative")])
    with pytest.warns(JaxrvWarning, match="t0.txt: names no object"):
        assert read(OCTOFITTER, ORVARA_POSITIONS).planets == (1, 2)


def test_numbered_instruments_of_different_files_keep_their_own_offsets(read):
    table = read(ORVARA_RV, ORVARA_RV.replace("245", "246").replace("\t1\n", "\t2\n"), ORVARA_POSITIONS)
    assert [row.instrument for row in table.star_velocities] == ["t0_0", "1", "t1_0", "2"]
    assert (table.planets, table.velocities) == ((2,), ())


@pytest.mark.parametrize(
    ("texts", "stated", "cause"),
    [
        ([ORVARA_RV] * 2, "", "t1.txt: repeats a row of .*t0.txt"),
        (["epoch,sep,pa,σ_sep,σ_pa\n55197,505,156,10,1\n"], "", "are in radians, and these are not"),
        ([ORVARA_POSITIONS.replace("0.2 1", "0.2 -1")], "", "line 2.*numbered from 0"),
        (["epoch,sep,sep_err,pa,pa_err\n55197,505,10,156,1\n"], "", "needs the columns epoch and object"),
        ([OCTOFITTER], "::planet=2", "not 'planet'"),
        ([OCTOFITTER], "::object=0", "no positions"),
    ],
)
def test_faults_are_refused(read, texts, stated, cause):
    with pytest.raises(InputError, match=cause):
        read(*texts, stated=stated)


def test_published_tables(shared):
    folder = shared / "data" / "orbits"
    assert len(read_orbit_table(folder / "51eri_octofitter.csv").positions) == 20
    assert read_orbit_table(folder / "wds06364.csv").measurements[0].epoch == pytest.approx(-5718.7)
    theirs, ours = (
        read_orbit_table(folder / "hd4747.csv"),
        read_orbit_table(list(folder.glob("hd4747_orvara_*"))),
    )
    assert (len(ours.positions), len(ours.star_velocities), len(theirs.star_velocities)) == (8, 49, 56)
    first, same = ours.star_velocities[0], theirs.star_velocities[0]
    assert (first.epoch, first.rv_err) == pytest.approx((same.epoch, same.rv_err), rel=1e-8, abs=1e-4)


def test_a_catalogue_row_is_the_same_from_fits_and_text(shared, tmp_path):
    path = shared / "data" / "orbits" / "hgca_three_stars.fits"
    catalogue = Table({name: own.ravel() for name, own in Table.read(path).items()})
    catalogue.write(tmp_path / "hgca.csv")
    row = catalogue[1]
    for source in (path, tmp_path / "hgca.csv"):
        found = read_hgca(source, int(row["hip_id"]))
        np.testing.assert_allclose(
            found.values[:, 1], [row[f"pmdec_{own}"] for own in ("hip", "hg", "gaia")], 1e-6
        )
        np.testing.assert_allclose(found.epochs[1], [row["epoch_ra_gaia"], row["epoch_dec_gaia"]], 1e-7)
        assert found.parallax == pytest.approx((row["parallax_gaia"], row["parallax_gaia_error"]))
        for hip, cause in ((None, "3 rows; pick one with hip="), (1, "no rows for HIP 1")):
            with pytest.raises(InputError, match=cause):
                read_hgca(source, hip)
    with pytest.raises(InputError, match="no column pmra_hip"):
        read_hgca(shared / "data" / "orbits" / "hd4747.csv")
