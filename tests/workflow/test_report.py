"""The report's own rules, and the page in a real browser. The commands' tests check what it says of a run."""

import http.client
import json
import os
import re
import shutil
import subprocess
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imsave

import jaxrv
from jaxrv.data.columns import Cell
from jaxrv.notes import Note, Reason, flags_for
from jaxrv.workflow.report import doubts, page
from jaxrv.workflow.report.page import Page, PageTable, Picture, Rank, Row, Section

ODD = "<script>alert('x')</script> \"&amp; #1 %41? \\".replace("/", "∕") + os.fsdecode(b"\xff")
NUMBERS = [9.0, None, -10.0, 100.0, -2e-5]
SOURCE = Path(jaxrv.__file__).parent
ENTER = "\ue007"


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Five exposures, with room for two of their pictures. The last is doubtful."""
    rows = []
    for index, number in enumerate(NUMBERS):
        imsave(path := tmp_path / f"{index} {ODD}.png", np.eye(8))
        rank = Rank.DOUBTFUL_EXPOSURE if index == 4 else Rank.EXPOSURE
        pictures = [Picture(path, ODD, rank), Picture(tmp_path / "not drawn.png", "")]
        rows.append(Row({"RV": Cell.of(number, "g")}, f"{index} {ODD}", pictures=pictures))
    monkeypatch.setattr(page, "EMBEDDED_BYTES", 2 * path.stat().st_size)
    whole = Page(title=ODD, plots=True, command=ODD, exposures=[Section(ODD, tables=[PageTable(ODD, rows)])])
    (tmp_path / "report.html").write_text(page.as_html(whole, tmp_path), encoding="utf-8")
    return tmp_path


@pytest.fixture
def browser(tmp_path_factory):
    """Sends a WebDriver command to a headless Chromium."""
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("there is no chromium with its chromedriver")

    def send(method, path, body=None):
        with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
            connection.request(method, path, body and json.dumps(body))
            reply = connection.getresponse()
            assert reply.status == 200, reply.read()
            return json.load(reply)["value"]

    flags = "--headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking"
    flags += (
        f" --disable-component-update --disable-sync --user-data-dir={tmp_path_factory.mktemp('profile')}"
    )
    wanted = {"goog:chromeOptions": {"args": flags.split()}, "goog:loggingPrefs": {"browser": "ALL"}}
    with ExitStack() as stack:
        driver = stack.enter_context(subprocess.Popen(["chromedriver", "--port=0"], stdout=subprocess.PIPE))
        stack.callback(driver.terminate)
        port = next(
            int(own[1]) for line in driver.stdout if (own := re.search(rb"fully on port (\d+)", line))
        )
        session = (
            "/session/" + send("POST", "/session", {"capabilities": {"alwaysMatch": wanted}})["sessionId"]
        )
        stack.callback(send, "DELETE", session)
        yield lambda path, **body: send("POST", f"{session}/{path}", body | {"args": []})


def test_doubtful_pictures_are_embedded_first_and_the_rest_are_linked(written, report):
    read = report(written)
    assert [source.startswith("data:") for source in read.images.values()] == [
        True,
        False,
        False,
        False,
        True,
    ]
    assert "3 of its 5 figures are linked" in read.text["result"]
    assert [cells[2] for cells in read.rows] == ["9", "–", "-10", "100", "-2e-05"]


def test_a_browser_sorts_by_mouse_and_keyboard_and_finds_each_picture(written, browser):
    def element(selector):
        return "element/{}".format(*browser("element", using="css selector", value=selector).values())

    def each(selector, value):
        return browser(
            "execute/sync", script=f"return [...document.querySelectorAll({selector!r})].map({value})"
        )

    browser("url", url=(written / "report.html").as_uri())
    browser(f"{element('th.number button')}/click")
    assert each("td.number", "e => e.innerText") == ["-10", "-2e-05", "9", "100", "–"]
    browser(f"{element('th.number button')}/value", text=ENTER)
    assert each("td.number", "e => e.innerText") == ["100", "9", "-2e-05", "-10", "–"]
    assert each("[aria-sort]", "e => e.ariaSort") == ["descending"]

    assert not any(each("img", "e => e.offsetWidth"))
    browser(f"{element('tbody summary')}/click")
    assert each("img", "e => e.offsetWidth > 0 && e.alt[0]") == ["3", False, False, False, False]
    each("img", "e => e.loading = 'eager'")
    widths = "return Promise.all([...document.images].map(e => e.decode().then(() => e.naturalWidth)))"
    assert browser("execute/sync", script=widths) == [8] * 5
    assert each("h1", "e => e.textContent") == [ODD[:-1] + "\\udcff"]
    assert browser("se/log", type="browser") == []


def test_the_manual_explains_every_flag():
    manual = "".join(path.read_text(encoding="utf-8") for path in (SOURCE.parent / "docs").glob("*.md"))
    assert [flag for flag in flags_for(Reason) if f"`{flag}`" not in manual] == []


def test_a_note_is_filed_by_its_reason_whatever_its_words():
    heard = doubts.Doubts()
    heard.flag("a.fits::trace=1", ["outliers"])
    notes = [Note(Reason.OUTLIERS, "a.fits", "neuf"), Note(Reason.OTHER, "model.txt", "masked as outliers")]
    heard.hear(notes, "fit", ["a.fits::trace=1"])
    heard.flag("b.fits", ["outliers"])
    assert heard.listed() == {
        "outliers": {"neuf": ["a.fits::trace=1"], "": ["b.fits"]},
        "other": {"model.txt: masked as outliers": ["fit"]},
    }


def test_a_calibration_never_shows_anothers_figures(night, report, tmp_path):
    files, truth = night
    wavelength = jaxrv.read_cube(files.science[0]).wavelength
    for name in "older", "night":
        width = np.ones(truth.offset.shape)
        own = jaxrv.Calibration(wavelength=wavelength, offset=truth.offset, line_width=width)
        jaxrv.write_calibration(own, tmp_path / f"{name}.fits")
    (broken := tmp_path / "broken.fits").write_text("SIMPLE  =")
    options = {"template": files.template, "isolated": True, "calibration": tmp_path / "night.fits"}

    def shown():
        with pytest.raises(jaxrv.FileError, match="truncated"):
            jaxrv.search_files(broken, tmp_path / "out", **options)
        return report(tmp_path / "out")

    time.sleep(0.02)  # a tick of the file system's clock
    imsave(tmp_path / "night_lines.png", np.eye(8))
    assert (
        list((read := shown()).images) == ["night_lines.png"]
        and "Given as a file" in read.text["calibration"]
    )
    call = (
        f"jaxrv.search_files([{str(broken)!r}], {str(tmp_path / 'out')!r}, template={str(files.template)!r},"
    )
    assert call in read.text["made"]
    (tmp_path / "older.fits").replace(tmp_path / "night.fits")
    assert list(shown().images) == [path.name for path in tmp_path.glob("out/calibration/*_lines.png")] != []
