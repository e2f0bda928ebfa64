"""Figures are drawn beside the run, and a helper's fault loses none."""

import os
import threading
from dataclasses import replace
from pathlib import Path

import matplotlib
import pytest
from matplotlib.image import imread

import jaxrv
from jaxrv.errors import OutputError
from jaxrv.workflow import figures
from jaxrv.workflow.figures import Figures, Stored

PLOT = "calibration.step_figure"
CALIBRATION = jaxrv.Calibration(wavelength=[2.0, 2.1, 2.2], line_width=[[1.0, 1.1], [0.9, 1.0]])


@pytest.fixture
def drawn_here(monkeypatch):
    calls, image = [], figures._image
    monkeypatch.setattr(figures, "_image", lambda *request: calls.append(request) or image(*request))
    return calls


def test_the_run_goes_on_while_a_helper_draws_in_the_users_style(tmp_path, drawn_here):
    ready = threading.Event()
    with Figures(True) as queue, matplotlib.rc_context({"figure.facecolor": "red"}):
        late = Stored(lambda _: ready.wait(60) and CALIBRATION, tmp_path)
        queue.draw(tmp_path / "lines.png", PLOT, late, "lines")
        queue.draw(tmp_path / "sky.png", PLOT, late, "sky")
        assert not list(tmp_path.iterdir())
        ready.set()
    assert {path.name for path in tmp_path.iterdir()} == {"lines.png", ".jaxrv"} and not drawn_here
    assert imread(tmp_path / "lines.png")[0, 0].tolist() == [1, 0, 0, 1]


def test_without_helpers_this_process_draws(tmp_path, drawn_here, monkeypatch):
    monkeypatch.setattr(figures, "_SERVE", "raise SystemExit")
    idle = figures._helpers.__wrapped__(os.getpid())
    monkeypatch.setattr(figures, "_helpers", lambda _: idle)
    with Figures(True) as queue:
        queue.draw(tmp_path / "lines.png", PLOT, CALIBRATION, "lines")
    assert imread(tmp_path / "lines.png").shape[1] == 1300 and len(drawn_here) == 1


def test_a_figure_that_cannot_be_written_stops_the_run(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OutputError, match=r"lines\.png"), Figures(True) as queue:
        queue.draw(tmp_path / "file" / "lines.png", PLOT, CALIBRATION, "lines")


def test_figures_in_a_row_share_one_reading(tmp_path):
    reads = []

    def read(path):
        return reads.append(path) or CALIBRATION

    with Figures(True) as queue:
        for name in "aab":
            queue.draw(tmp_path / "sky.png", PLOT, Stored(read, tmp_path / name), "sky")
    assert sorted(reads) == [tmp_path / "a", tmp_path / "b"]


def test_a_result_may_cache_more_while_its_figure_waits(tmp_path, monkeypatch):
    ready, sent, own = threading.Event(), [], replace(CALIBRATION)
    monkeypatch.setattr(figures._Helper, "image", lambda _, *request: sent.extend(request[1]))
    with Figures(True) as queue:
        queue.draw(tmp_path / "sky.png", PLOT, own, Stored(lambda _: ready.wait(60), tmp_path))
        vars(own)["cached"] = 1
        ready.set()
    assert sent[0].wavelength is own.wavelength and "cached" not in vars(sent[0])


def test_a_helper_draws_without_the_heavy_libraries(drawn_here, monkeypatch):
    barred = "import sys; sys.modules.update(dict.fromkeys(['jax', 'scipy', 'astropy', 'pydantic'])); "
    monkeypatch.setattr(figures, "_SERVE", barred + figures._SERVE)
    detection = jaxrv.read_detection(Path(__file__).parents[1] / "version_1" / "detection.fits")
    assert detection.posterior.error > 0  # which leaves a spline in it
    helper = figures._Helper()
    assert helper.image("detection.plot_rv_curve", (detection,), {}, None)[1:4] == b"PNG" and not drawn_here
    orbit = jaxrv.read_orbit_fit(Path(__file__).parents[1] / "version_1" / "orbit.nc")
    assert helper.image("orbit_sky.plot_orbits", (orbit,), {"draws": 2}, None) and not drawn_here
    helper._process.communicate()
