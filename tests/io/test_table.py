import bz2
import gzip
import lzma

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxrv import InputError
from jaxrv.data import limits
from jaxrv.io.text.dates import parse_epoch
from jaxrv.io.text.decode import read_text
from jaxrv.io.text.table import parse_table, read_table

CLEAN = "epoch,rv,rv_err\n55388,-10.25,1.2\n55389.5,1234.5,0.125\n55390,4,2.4\n"
VALUES = [[55388, 55389.5, 55390], [-10.25, 1234.5, 4], [1.2, 0.125, 2.4]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "decimal commas between spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": '"' + GERMAN.strip().replace(";", '","').replace("\n", '"\n"') + '"',
    "thousands points": GERMAN.replace("1234", "1.234").replace("553", "55.3"),
    "thousands spaces": GERMAN.replace("1234", "1\u00a0234"),
    "thousands spaces between tabs": GERMAN.replace(";", "\t").replace("553", "55\u00a03"),
    "line breaks in cells": CLEAN.replace(",rv,rv_err", ',"rv\n(km/s)","rv\nerr",note').replace(
        "1.2\n", '1.2,"poor\nseeing"\n'
    ),
    "ditto marks": CLEAN.replace("err", "err,note").replace("1.2\n", '1.2,"\n').replace("5\n", '5,"\n'),
    "citation": "# " + CLEAN.replace("err\n", "err\n# Butler, R. P., Vogt, S. S., et al. 2017\n"),
    "sentence": ("# " + CLEAN.replace(",", " ")).replace("err\n", "err\n# made in March\n"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("55388", '"55,388"'),
    "each row one quoted cell": '"' + CLEAN.strip().replace(",", " ").replace("\n", '"\n"') + '"',
    "tabs": CLEAN.replace(",", "\t"),
    "padded": CLEAN.replace(",", " , "),
    "markdown": "| " + CLEAN.replace("err\n", "err\n--,--,--\n").replace(",", " | ").replace("\n", " |\n| "),
    "titles": "sep=,\nHR 8799 b, 2010 to 2018\nExported,2024-01-31\n,,\n" + CLEAN,
    "case and units": CLEAN.replace("epoch,rv,rv_err", "Epoch,RV (km/s),RV Err [km/s]"),
    "row of units": CLEAN.replace("err\n", "err\nMJD,km/s,km/s\n"),
    "commented header": "# a remark\n# " + CLEAN.replace(",", " "),
    "comments": CLEAN.replace("1.2\n", "1.2 # poor seeing\n# 1,2,3\n"),
    "empty rows": CLEAN.replace("\n", ",\n,,,\n\n"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03"),
}


def values(table):
    return [table.numbers(table.find(name)).tolist() for name in ("epoch", "rv", "rv_err")]


@pytest.mark.parametrize("form", FORMS)
def test_saved_and_typed_forms_agree(form):
    assert values(parse_table(FORMS[form], "t")) == VALUES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_and_line_ends(text_file, encoding, newline):
    assert values(read_table(text_file(CLEAN.replace("\n", newline), encoding=encoding))) == VALUES


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le"])
@pytest.mark.parametrize(
    "text", ["wavelength (µm),flux\n2.0,1\n", "# Å ± ° é\n1 2\n3 4\n", "2.29,–1e–03\n" * 9]
)
def test_text_that_is_no_prose_is_decoded(text_file, text, encoding):
    assert read_text(text_file(text, encoding=encoding)) == text


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compression_truncation_and_the_size_limit(tmp_path, monkeypatch, module):
    path = tmp_path / "table"
    path.write_bytes(module.compress(CLEAN.encode()))
    assert read_text(path) == CLEAN
    with monkeypatch.context() as patch, pytest.raises(InputError, match="limit of 20 bytes"):
        patch.setattr(limits, "MAX_TEXT_BYTES", 20)
        read_text(path)
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(InputError, match="truncated"):
        read_text(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no data"),
        pytest.param("1," * 60_000, "line 1: exceeds the limit", id="long line"),
        ("epoch,rv,rv_err\n", "no row with two or more numbers"),
        (CLEAN.replace("55388", "about 55388"), "line 2, column epoch: 'about 55388' is not a number"),
        (CLEAN.replace("55390", "#DIV/0!"), "line 4, column epoch: '#DIV/0!'"),
        (FORMS["line breaks in cells"].replace("2.4", "x"), "line 7, column rv err: 'x'"),
        (CLEAN.replace("2.4", "2_4"), "'2_4' is not a number"),
        (CLEAN.replace("2.4", "2,4"), "line 4: has 4 cells under 3 names"),
        ("epoch;rv;rv_err\n55388;1,471;6\n", "'1,471' could be 1.471 or 1471"),
        ("epoch;rv;rv_err\n55388;1.471;6,5\n", "'1.471' could be 1.471 or 1471"),
        (CLEAN.replace("rv_err", "RV"), "'rv' and 'RV' name the same quantity"),
    ],
)
def test_faults_are_named(text, message):
    with pytest.raises(InputError, match=message):
        values(parse_table(text, "t"))


@pytest.mark.parametrize(
    "text",
    [
        "epoch,rv,rv_err\n1,,3\n4,5\n6,7,8",
        "epoch rv rv_err\n1  3\n4 5 \n6 7 8",
        "epoch   rv   rv_err\n1            3\n4       5\n6       7    8",
        "epoch rv rv_err\n1 n/a 3\n4 5\n6 7 8",
    ],
)
def test_empty_cells_keep_their_columns(text):
    np.testing.assert_array_equal(values(parse_table(text, "t")), [[1, 4, 6], [np.nan, 5, 7], [3, np.nan, 8]])


def test_too_many_rows(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_ROWS", 2)
    with pytest.raises(InputError, match="4 rows exceed the limit of 2"):
        parse_table(CLEAN, "t")


@pytest.mark.parametrize(
    "text",
    ["51544.5", "2451545", "2000-01-01T12:00:00", "2000-01-01 02:00-10:00", "2000/1/1.5", "01.01.2000 12:00"],
)
def test_j2000_in_every_form(text):
    assert parse_epoch(text) == 51544.5


def test_other_dates():
    assert parse_epoch("2000.5") == 51544 + 183
    assert parse_epoch("15 Jul 2010") == parse_epoch("07/15/2010") == parse_epoch("15/07/2010") == 55392
    for text, cause in [
        ("01/02/2024", "day or the month"),
        ("2010-02-30", "valid date"),
        ("5392", "not an MJD"),
    ]:
        with pytest.raises(ValueError, match=cause):
            parse_epoch(text)


@settings(max_examples=100)
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e30, 1e30)] * 3), min_size=1, max_size=8),
    delimiter=st.sampled_from([",", ";", "\t", " ", "   ", ", ", "|"]),
    comma=st.booleans(),
    title=st.sampled_from(["", "My table\n\n", "# made in 2024\n"]),
)
def test_any_numbers_come_back_exactly_or_are_refused_as_ambiguous(rows, delimiter, comma, title):
    mark = "," if comma and "," not in delimiter else "."
    body = "\n".join(delimiter.join(repr(value).replace(".", mark) for value in row) for row in rows)
    try:
        found = values(parse_table(title + delimiter.join(["epoch", "rv", "rv_err"]) + "\n" + body, "t"))
    except InputError as error:
        assert "could be" in str(error)
    else:
        assert found == [list(column) for column in zip(*rows, strict=True)]


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*'0123,,;;..--  \n\n\t"#|()e', "nan", "rv", "1.5", "2 3"]), max_size=40))
def test_any_text_is_read_or_refused(pieces):
    try:
        table = parse_table("".join(pieces), "t")
        for column in range(len(table.columns)):
            assert table.numbers(column).shape == (len(table),)
    except InputError as error:
        assert str(error).startswith("t")
