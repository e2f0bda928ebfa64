from importlib import resources

import numpy as np
import pytest
from astropy import units
from astropy.table import QTable, Table
from astropy.time import Time
from hypothesis import given
from hypothesis import strategies as st

from jaxrv import (
    InputError,
    OrbitTable,
    RADec,
    RadialVelocity,
    SepPA,
    hr8799_table,
    read_orbit_table,
    write_orbit_table,
)

HEADER = "epoch,object,raoff,raoff_err,decoff,decoff_err,sep,sep_err,pa,pa_err,rv,rv_err\n"
CLEAN = HEADER + "55197,1,-700.5,2.5,612,6\n55562,2,,,,,949.5,0.9,325.18,0.14,-10.2,1.2\n"
EXPECTED = OrbitTable(
    [
        RADec(55197, 1, -700.5, 2.5, 612, 6),
        SepPA(55562, 2, 949.5, 0.9, 325.18, 0.14),
        RadialVelocity(55562, 2, -10.2, 1.2),
    ]
)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_text(text, encoding)
        return read_orbit_table(tmp_path / "table.csv")

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.upper().replace("\n", "\r\n"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace("-", "−"),
        "My planets, 2011\n\n" + CLEAN.replace("\n", "\n,,,\n") + "# the end\n",
        CLEAN.replace("55197", "2010-01-01").replace("55562", "2011-01-01T00:00:00"),
        CLEAN.replace("55197", "2455197.5").replace("55562", "2011.0"),
        CLEAN.replace(",1,", ",b,").replace(",2,", ",HR 8799 C,"),
        CLEAN.replace(",,,,,", ",nan,nan,nan,nan,"),
        CLEAN.replace("rv,rv_err", "RV (m/s),RV err (m/s)").replace("-10.2,1.2", "-10200,1200"),
        "epoch,object,quant1,quant1_err,quant2,quant2_err,quant_type\n55197,1,-700.5,2.5,612,6,radec\n"
        "55562,2,949.5,0.9,325.18,0.14,seppa\n55562,2,-10.2,1.2,nan,nan,rv\n",
    ],
)
def test_every_spelling_reads_the_same(read, text, encoding):
    found = read(text, encoding).measurements
    assert len(found) == 3
    for row, expected in zip(found, EXPECTED.measurements, strict=True):
        assert vars(row) == pytest.approx(vars(expected), abs=1e-12)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("55000,1,10,,20,1", "has raoff but no raoff_err"),
        ("55000,1,10,0,20,1", "raoff_err must be positive"),
        ("55000,1,,,,,,,,,3,-1", "rv_err must be positive"),
        ("55000,1,10,1", "has raoff but no decoff"),
        ("55000,1,nan,1,20,1,900,1,30,1", "but no raoff"),
        ("55000,1,10,1,20,1,900,1,30,1", "twice"),
        ("55000,1,inf,1,20,1", "inf"),
        ("55000,1,,,,,-5,1,30,1", "sep must be positive"),
        ("55000,0,10,1,20,1", "the star"),
        ("55000,A,,,,,900,1,30,1", "the star"),
        ("55000,1.5,10,1,20,1", "the object"),
        ("55000,1", "no measurement"),
        (",1,10,1,20,1", "epoch is missing"),
        ("5500,1,10,1,20,1", "MJD or a reduced JD"),
        ("1650-01-01,1,10,1,20,1", "from 1700"),
        ("01/02/2010,1,10,1,20,1", "day or the month"),
        ("55000,1,ten,1,20,1", "ten"),
    ],
)
def test_faults_are_refused_with_their_line(read, row, cause):
    with pytest.raises(InputError, match=f"table.csv, line 4.*{cause}"):
        read(CLEAN + row + "\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("object", "body"), "needs the columns epoch and object"),
        (CLEAN.replace("rv,rv_err", "rv_bary,rv_bary_err"), "cannot fit column 'rv_bary'"),
        (CLEAN.replace("sep,", "sep (arcsec),"), "state the unit of sep_err"),
        (CLEAN.replace("sep,", "sep (pixels),"), "cannot convert"),
        ("epoch,object,sep,sep_err,pa,pa_err,seppa_corr\n55000,1,900,1,30,1,1.0\n", "correlation"),
        (HEADER, "no row"),
        (CLEAN.replace("55197", "5197").replace("55562", "5562"), "reduced JD"),
        ("# Epochs are JD - 2440000\n" + CLEAN.replace("55197", "15197"), "reduced JD"),
        (CLEAN.replace("55197", "40179").replace("55562", "40544"), "spreadsheet's date number"),
    ],
)
def test_faulty_tables_are_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("epoch", ["1700-01-01", "1843.0", "2400001.5", "2010.0"], [-58028, -5799, 1, 55197]),
        ("epoch", ["-5718.7", "2010.0", "14000", "55197"], [-5718.7, 2010, 14000, 55197]),
        ("epoch (MJD)", ["1900", "5700"], [1900, 5700]),
        ("epoch (JD-2440000)", ["15700.5"], [55700]),
        ("BJD - 2450000", ["2010.5", "5700.5"], [52010, 55700]),
        ("epoch [MJD-50000]", ["5700"], [55700]),
    ],
)
def test_early_and_reduced_epochs(read, tmp_path, heading, cells, expected):
    table = read(f"{heading},object,rv,rv_err\n" + "".join(f"{cell},0,1.5,0.1\n" for cell in cells))
    write_orbit_table(table, tmp_path / "again.csv")
    for each in (table, read_orbit_table(tmp_path / "again.csv")):
        assert [row.epoch for row in each.star_velocities] == pytest.approx(expected, abs=1e-6)


def test_a_year_is_not_taken_for_an_mjd_in_python():
    with pytest.raises(InputError, match="give it as a date"):
        RADec(2010.5, 1, 1, 1, 1, 1)
    assert RADec("1864-05-19", 1, 1, 1, 1, 1).epoch == 2010


def test_astropy_tables(tmp_path):
    masked = Table.read(CLEAN, format="ascii.csv")
    assert read_orbit_table(masked) == EXPECTED
    columns = {
        "sep": [0.5] * units.arcsec,
        "sep_err": [2] * units.mas,
        "pa": [np.pi] * units.rad,
        "pa_err": [1] * units.deg,
    }
    (row,) = read_orbit_table(
        QTable({"epoch": Time(["2010-01-01"]), "object": ["c"], **columns})
    ).measurements
    assert vars(row) == pytest.approx(vars(SepPA(55197, 2, 500, 2, 180, 1)))
    masked.write(tmp_path / "table.ecsv")
    assert read_orbit_table(tmp_path / "table.ecsv") == EXPECTED


@pytest.mark.parametrize("name", ["GJ504", "GJ504_1epoch", "betaPic", "hd206893b"])
def test_orbitize_examples_read_as_orbitize_reads_them(name):
    from orbitize.read_input import read_file

    path = str(resources.files("orbitize") / "example_data" / f"{name}.csv")
    theirs = sorted((row["epoch"], row["quant1"], row["quant1_err"]) for row in read_file(path))
    ours = [list(vars(row).values()) for row in read_orbit_table(path).measurements]
    np.testing.assert_allclose(sorted((row[0], row[3], row[4]) for row in ours), theirs)


def test_orbitize_reads_a_written_table(tmp_path):
    from orbitize.read_input import read_file

    write_orbit_table(EXPECTED, tmp_path / "table.csv")
    theirs = read_file(str(tmp_path / "table.csv"))
    assert sorted(theirs["quant1"]) == [-700.5, -10.2, 949.5]


@pytest.mark.parametrize("planets", ["bc", "bcde"])
def test_shipped_tables_are_the_published_ones(shared, planets):
    assert hr8799_table(planets) == read_orbit_table(shared / "data" / "orbits" / f"hr8799_{planets}.csv")


when = st.floats(20_000, 70_000), st.integers(1, 4)
value, error, rho = st.floats(-1e4, 1e4), st.floats(1e-3, 1e3), st.floats(-0.99, 0.99)
label = st.sampled_from(["", "GPI", "Keck, NIRC2"])
rows = st.lists(
    st.builds(RADec, *when, value, error, value, error, rho, instrument=label)
    | st.builds(SepPA, *when, error, error, value, error, rho, instrument=label)
    | st.builds(RadialVelocity, *when, value, error, instrument=label),
    min_size=1,
    max_size=8,
)


@given(rows, st.randoms())
def test_written_tables_read_back_in_any_row_order(tmp_path_factory, rows, random):
    path = tmp_path_factory.mktemp("table") / "table.csv"
    write_orbit_table(OrbitTable(rows), path)
    comment, header, *lines = path.read_text().splitlines()
    random.shuffle(lines)
    path.write_text("\n".join([comment, header, *lines]))
    assert read_orbit_table(path) == OrbitTable(rows)
