"""Nothing in an output folder is lost or stale: with two runs, a killed run, and the refusals of Windows."""

import json
import os
import shlex
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import unmix_torch as ut
from unmix_torch.io import load_result, shell
from unmix_torch.io.atomic import LOCK_FILE, check_writable, locked_folder
from unmix_torch.report.folder import ALWAYS, remove_result

DEPTH = 2 + torch.arange(15.0).view(3, 5)
FIRST = ut.Result(DEPTH, DEPTH / 2, DEPTH / 4, DEPTH > 2, seconds=1.0, device="cuda:1")
SECOND = replace(FIRST, depth=DEPTH + 1, seconds=2.0)
HOLD = "import filelock, sys; lock = filelock.FileLock(sys.argv[1]); lock.acquire(); print(flush=True); input()"


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("unmix_torch.report.folder._write_overview", lambda result, truth, path: path.touch())


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def movie(images):
    counts = np.zeros((images, 4, 4, 128), int)
    counts[..., 40] = 9
    keys = {"axes": ["frame", "row", "col", "bin"], "bin_width": "100ps", "pulse_sigma": "100ps", "background": 0.1}
    return ut.reconstruct_movie(counts, ut.Pixelwise(), **keys)


def test_a_second_run_is_refused_and_a_killed_one_leaves_nothing(tmp_path):
    (tmp_path / ".partial-0123abcd.npz").write_text("half of a file")
    (tmp_path / ".partial-notes").write_text("the user's")
    words = [sys.executable, "-c", HOLD, tmp_path / LOCK_FILE]
    with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        for save in (FIRST.save, movie(1).save):
            with pytest.raises(ut.InputError, match="Another run"):
                save(tmp_path)
        assert (tmp_path / ".partial-0123abcd.npz").exists()
        other.kill()
    FIRST.save(tmp_path)
    assert contents(tmp_path).keys() == {*ALWAYS, ".partial-notes"}
    assert load_result(tmp_path).device == "cuda:1"


def test_only_the_holder_of_a_folder_may_take_it_again(tmp_path):
    with locked_folder(tmp_path / "new" / "empty"):
        pass
    assert not list(tmp_path.iterdir())
    with locked_folder(tmp_path), ThreadPoolExecutor() as threads:
        FIRST.save(tmp_path / ".." / tmp_path.name)
        assert "Another run" in str(threads.submit(SECOND.save, tmp_path).exception())
    assert load_result(tmp_path).seconds == 1


@pytest.mark.parametrize("name", ["signal.tif", "result.mat", "result.npz", "run.json", "overview.png"])
def test_a_file_of_the_users_is_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text('{"files": ["run.json"]}')
    before = contents(tmp_path)
    with pytest.raises(ut.InputError, match=f"{name}, which is not part of an earlier result"):
        FIRST.save(tmp_path, formats=["tiff", "mat"])
    remove_result(tmp_path)
    assert contents(tmp_path) == before


def test_a_result_that_has_lost_its_run_json_is_replaced(tmp_path):
    FIRST.save(tmp_path)
    (tmp_path / "run.json").write_text("{")
    SECOND.save(tmp_path)
    assert load_result(tmp_path).seconds == 2


@pytest.mark.parametrize("of_a_command", [True, False])
def test_nothing_of_an_earlier_run_stays_beside_a_new_result(tmp_path, of_a_command):
    movie(2).save(tmp_path, formats=["tiff"])
    (tmp_path / "metrics.json").write_text(json.dumps({"format_version": 1} if of_a_command else {"mine": 1}))
    (tmp_path / ".hydra").mkdir()
    (tmp_path / ".hydra/config.yaml").write_text("seed: 1")
    the_users = set() if of_a_command else {"metrics.json", ".hydra/config.yaml"}
    FIRST.save(tmp_path, formats=["mat"])
    assert contents(tmp_path).keys() == {*ALWAYS, "result.mat", *the_users}
    remove_result(tmp_path, keep=[tmp_path / "result.mat"])
    assert contents(tmp_path).keys() == {"result.mat", *the_users}


def test_a_stopped_movie_is_kept_beside_a_finished_one(tmp_path):
    def stop(_):
        raise KeyboardInterrupt

    movie(3).save(tmp_path, formats=["tiff"])
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        movie(2).save(tmp_path, on_image=stop)
    assert before.items() <= contents(tmp_path).items()
    (stopped,) = tmp_path.glob("unfinished-*")
    assert contents(stopped).keys() == {*ALWAYS, "movie.gif", "calibration.npz"}
    assert len(load_result(stopped).depth) == 2
    with pytest.warns(ut.UnmixWarning, match=stopped.name):
        assert len(load_result(tmp_path).depth) == 3


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("name", [*ALWAYS, "result.mat"])
def test_a_file_that_is_open_on_windows_leaves_the_earlier_result_whole(tmp_path, monkeypatch, name, has_links):
    def refusing(function):
        def call(*paths, **options):
            if name in [Path(path).name for path in paths] and "dir_fd" not in options:
                raise PermissionError(13, "The process cannot access the file")
            return function(*paths, **options)

        return call

    def no_link(*_):
        raise OSError(1, "Operation not permitted")

    FIRST.save(tmp_path, formats=["mat"])
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        for function in ("replace", "rename", "unlink"):
            patch.setattr(os, function, refusing(getattr(os, function)))
        if not has_links:
            patch.setattr(os, "link", no_link)
        with pytest.raises(ut.InputError, match=f"{name}.*has it open"):
            SECOND.save(tmp_path, formats=["ply"])
    assert contents(tmp_path) == before


def test_an_unwritable_folder_is_tried_once(tmp_path, monkeypatch):
    """On Windows, `tempfile` answers this error by trying other names for hours."""
    tried = []

    def denied(path, *_, **__):
        tried.append(path)
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", denied)
        patch.setattr(tempfile, "_get_candidate_names", lambda: pytest.fail("tempfile was asked"))
        with pytest.raises(ut.InputError, match="Access is denied"):
            check_writable(tmp_path)
    assert len(tried) == 1


def test_printed_commands_suit_the_shell(monkeypatch):
    words = ["unmix", r"C:\data\a.ptu", "output=C:\\my runs\\", "shape=[3,5]", 'variable=a "b" & c', "it's", ""]
    monkeypatch.setattr(sys, "platform", "linux")
    assert shlex.split(shell.join(words)) == words
    monkeypatch.setattr(sys, "platform", "win32")
    expected = r'''unmix C:\data\a.ptu "output=C:\my runs\\" "shape=[3,5]" "variable=a ""b"" & c" "it's" ""'''
    assert shell.join(words) == expected
