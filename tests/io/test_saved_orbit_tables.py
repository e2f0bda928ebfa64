"""Orbit tables after a spreadsheet, NumPy or a hand has saved them again."""

import pytest

from jaxrv import InputError, RadialVelocity, SepPA, read_orbit_table

pytestmark = pytest.mark.filterwarnings("error::jaxrv.JaxrvWarning")

CITATION = "# Published in Butler, R. P., Vogt, S. S., Laughlin, G., et al. 2017, AJ, 153, 208\n"
NAMES = "# Epoch[JD]   RV[m/s] RV_err[m/s] InstrumentID\n"
ROWS = "2455197.5,706.5,1.5,0\n2455562.5,20,2,1\n"
STAR = [
    RadialVelocity(55197, 0, 0.7065, 0.0015, instrument="0"),
    RadialVelocity(55562, 0, 0.02, 0.002, instrument="1"),
]
FORMS = {
    "commas under a citation": CITATION + NAMES + ROWS,
    "commas under a list": "# Observers: Ann, Bo, Cy, Di, Ed\n" + NAMES + ROWS,
    "padded by a spreadsheet": (CITATION + NAMES + ROWS).replace("\n", ",,,\n"),
    "whole numbers with a point": NAMES + ROWS.replace("\n", ".0\n"),
    "with a decimal comma": NAMES + ROWS.replace(",", ";").replace(".", ",").replace("\n", ",0\n"),
    "from numpy": NAMES + ROWS.replace(",", " ").replace("\n", ".000000000000000000e+00\n"),
    "reordered": "RV_err[m/s],InstrumentID,Epoch[JD],RV[m/s]\n1.5,0,2455197.5,706.5\n2,1,2455562.5,20\n",
    "a remark under the header": "epoch,object,rv,rv_err,instrument\n# first epoch taken during twilight\n"
    "55197,0,0.7065,0.0015,0\n55562,0,0.02,0.002,1\n",
    "our own names in a comment": "# epoch object rv rv_err instrument sep sep_err pa pa_err\n"
    "55197,0.0e+00,0.7065,0.0015,0.0\n55562,0,0.02,0.002,1\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_the_stars_rvs_read_the_same(text_file, form):
    found = read_orbit_table(text_file(FORMS[form])).measurements
    assert [vars(row) for row in found] == [pytest.approx(vars(row)) for row in STAR]


def test_a_planets_number_is_not_taken_for_a_correlation(text_file):
    text = "# Date Sep Err_Sep PA Err_PA PlanetID\n2010.0 0.608 0.011 156.4 1.3 1\n"
    (row,) = read_orbit_table(text_file(text)).measurements
    assert vars(row) == pytest.approx(vars(SepPA(55197, 2, 608, 11, 156.4, 1.3)))


def test_only_whole_numbers_and_blanks_are_rewritten_as_labels(text_file):
    cells = ["nan", "1.5", "007", "10.0", "2e3"]
    rows = "".join(f"{55000 + k},0,1.5,0.1,{cell}\n" for k, cell in enumerate(cells))
    table = read_orbit_table(text_file("epoch,object,rv,rv_err,instrument\n" + rows))
    assert [row.instrument for row in table.measurements] == ["", "1.5", "007", "10", "2e3"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Epoch[JD],RV[m/s],RV_err[m/s]\n2455197.5,706.5,1.5\n", "::object=0 for the star"),
        ("epoch,object,quant1,quant1_err\n55197,1,-10.2,1.2\n", "needs a column quant_type"),
        (NAMES + ROWS + "\0", "is damaged"),
    ],
)
def test_a_refusal_says_what_to_change(text_file, text, cause):
    with pytest.raises(InputError, match=cause):
        read_orbit_table(text_file(text))


def test_no_table_at_all():
    with pytest.raises(InputError, match="no orbit table"):
        read_orbit_table([])
