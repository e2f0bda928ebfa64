"""Commands on file systems and terminals that lack something, and after mishaps."""

import errno
import io
import json
import ntpath
import os
import shutil
import sys
from dataclasses import replace
from unittest.mock import Mock

import pytest

import jaxrv
from jaxrv.errors import JaxrvWarning, OutputError
from jaxrv.io.atomic import scratch_path
from jaxrv.workflow.store import claim, result_name
from stored import VERSION_2


@pytest.fixture
def command(cli, night, model_flags, tmp_path):
    model = night[0].science[0], "--template", night[0].template, *model_flags
    return lambda name, *words: cli(name, *model, "--no-plots", "--out", tmp_path / "out", *words)


@pytest.mark.skipif(sys.platform != "linux", reason="the numbers are Linux's")
def test_a_file_system_without_locks_gives_a_warning(tmp_path, monkeypatch):
    for number in 37, 95, 524:
        monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(number, os.strerror(number))))
        with pytest.warns(JaxrvWarning, match="no locks"), claim(tmp_path):
            (tmp_path / "result").touch()
        assert os.listdir(tmp_path) == ["result"]
    monkeypatch.setattr("fcntl.flock", Mock(side_effect=OSError(errno.EIO, "Input/output error")))
    with pytest.raises(OutputError, match="Input/output error"), claim(tmp_path):
        pass


def test_data_on_another_drive_get_names_of_their_own(tmp_path, monkeypatch):
    monkeypatch.setattr(os.path, "relpath", lambda file, start: ntpath.relpath(f"D:{file}", f"C:{start}"))
    first, second, again = (result_name(f"/{night}/cube.fits", tmp_path) for night in "aba")
    assert first.startswith("cube-") and first == again != second


class Full(io.StringIO):
    def write(self, text):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_full_outputs_cost_no_result(cli, command, night, report, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", Full())
        patch.setattr("filelock.FileLock.acquire", Mock(side_effect=OSError(errno.ENOLCK, "")))  # to warn
        status, out, _ = command("rv", "--json")
    assert status == 0 and json.loads(out)["warnings"] and len(report(tmp_path / "out").rows) == 1
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", Full())
        status, _, err = cli("inspect", night[0].template, "--out", tmp_path)
    assert status == 2 and "standard output: cannot be written: No space left" in err
    assert json.loads((tmp_path / "inspect.json").read_text())


def test_resuming_clears_a_killed_runs_scratch_and_remakes_what_is_damaged(command, tmp_path):
    before, out = json.loads(command("rv", "--json")[1])["combined"], tmp_path / "out"
    (detection,) = out.glob("exposures/*.fits")
    for path in detection, out / "combination.fits":
        content = path.read_bytes()
        path.write_bytes(content[:6000] + bytes(1000) + content[7000:])
    shutil.rmtree(out / "exposures/.jaxrv")  # so that only its own checksum can tell
    left = ".partial-0123456789ab/cube.npz", "exposures/.partial-ba9876543210.fits"
    for name in (*left, "exposures/.jaxrv/.partial-00000000000f.json", mine := ".partial-notes.txt"):
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).touch()
    with scratch_path(out) as in_use:
        in_use.touch()
        status, printed, _ = command("rv", "--json")
        assert set(out.rglob(".partial-*")) == {out / mine, in_use}
    assert status == 0 and json.loads(printed)["combined"] == before
    assert jaxrv.read_detection(detection).detected
    assert jaxrv.read_combination(out / "combination.fits").rv == before["rv"]


@pytest.mark.parametrize("name", ["fit.nc", "spectrum.fits", ".fit.nc.json"])
def test_a_fit_with_a_damaged_file_is_sampled_again(command, tmp_path, monkeypatch, name):
    sample = Mock(return_value=replace(jaxrv.read_atmosphere_fit(VERSION_2 / "fit.nc"), exposures=()))
    monkeypatch.setattr("jaxrv.workflow.fitting.fit_excerpts", sample)
    assert command("fit")[0] == command("fit")[0] == 0 and sample.call_count == 1
    whole = (path := tmp_path / "out" / name).read_bytes()
    path.write_bytes(whole[:-20] + b"x" + whole[-19:])
    status, _, err = command("fit")
    assert (status, sample.call_count, path.read_bytes()) == (0, 2, whole) and f"{name}.changed-1" in err
