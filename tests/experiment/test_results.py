"""A command's result files appear whole or not at all, and never replace a file of the user's."""

import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from oasis_spark.api.results import ESTIMATE, SIMULATE
from oasis_spark.errors import InputError, StoreError
from oasis_spark.experiment import lock
from oasis_spark.experiment.results import ResultsFolder
from oasis_spark.runtime.files import ArrowStore
from tests.support import FORMAT_1, ROOT, forbidden

NAMES = [*ESTIMATE.always, *ESTIMATE.sometimes]
OLD = dict.fromkeys([*ESTIMATE.always, "timeline.csv"], b"old")
NEW = dict.fromkeys([*ESTIMATE.always, "decision.json"], b"new")
READOUT = ["estimate", "--design", FORMAT_1 / "experiment", "--responses", FORMAT_1 / "responses.csv"]


class WithoutLinks(ArrowStore):
    def local_path(self, path):
        return None


@pytest.fixture(autouse=True)
def quick_lock(monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.03)


def publish(folder, files, store=None):
    ResultsFolder.open(store or ArrowStore(), str(folder), ESTIMATE).publish(dict.fromkeys(NAMES) | files)


def shown(folder):
    return {name: (folder / name).read_bytes() for name in NAMES if (folder / name).exists()}


# Forks a job for each step, which dies with no chance to clean up just before that change to a file.
KILLED_AT_EACH_STEP = """
import itertools, os, sys
from pathlib import Path
from tests.experiment.test_results import NEW, OLD, ArrowStore, WithoutLinks, publish

root, had_results, kind = Path(sys.argv[1]), sys.argv[2] == "True", globals()[sys.argv[3]]
for last in itertools.count():
    (root / f"step {last}").touch()
    if had_results:
        publish(root / str(last), OLD, kind())
    if job := os.fork():
        if os.waitpid(job, 0)[1] == 0:
            break
        continue
    steps = itertools.count()
    step = lambda: next(steps) == last and os._exit(9)
    sys.addaudithook(lambda event, _: event in ("os.rename", "os.remove", "os.symlink", "shutil.copyfile") and step())
    for name in ("write", "rename", "delete"):
        setattr(kind, name, lambda *given, do=getattr(kind, name): (step(), do(*given)))
    publish(root / str(last), NEW, kind())
    os._exit(0)
"""


@pytest.mark.parametrize(("had_results", "kind"), [(True, ArrowStore), (False, ArrowStore), (True, WithoutLinks)])
def test_a_kill_at_any_step_leaves_the_old_results_or_the_new(tmp_path, had_results, kind):
    command = [sys.executable, "-c", KILLED_AT_EACH_STEP, tmp_path, str(had_results), kind.__name__]
    subprocess.run(command, cwd=ROOT, check=True, timeout=120)
    for step in range(len(list(tmp_path.glob("step *")))):
        folder = tmp_path / str(step)
        found = shown(folder)
        if kind is WithoutLinks and "effects.csv" not in found:
            found = shown(folder / ".oasis" / "new")
        assert found in (OLD if had_results else {}, NEW), step
        publish(folder, OLD, kind())
        assert shown(folder) == OLD
        assert not any(path.is_symlink() for path in folder.rglob("*"))
    assert step > 20
    assert found == NEW


def test_jobs_with_one_folder_take_turns(tmp_path):
    each = [dict.fromkeys(NAMES[: 3 + k % 3], b"%d" % k) for k in range(6)]
    with ThreadPoolExecutor(6) as threads:
        list(threads.map(lambda files: publish(tmp_path, files), each))
    assert shown(tmp_path) in each


def test_a_disk_without_links_gets_the_results_too(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "symlink", refuse)
    publish(tmp_path, OLD)
    publish(tmp_path, NEW)
    assert shown(tmp_path) == NEW


@pytest.mark.parametrize("name", ["report.html", "effects.csv", "decision.json"])
@pytest.mark.parametrize("beside_ours", [False, True])
def test_a_file_that_the_user_wrote_or_edited_is_never_replaced(tmp_path, name, beside_ours):
    if beside_ours:
        publish(tmp_path, NEW)
    (tmp_path / name).write_bytes(b"metric,arm,estimator,mine\n")
    before = shown(tmp_path)
    with pytest.raises(InputError, match=f"{name}: exists, and is not a file as oasis estimate wrote it"):
        publish(tmp_path, NEW)
    assert shown(tmp_path) == before


def test_nor_is_one_removed_as_stale_and_nor_is_another_commands_report_replaced(tmp_path):
    theirs = {"timeline.csv": b"metric,arm,estimator,effect,through\n"}
    (tmp_path / "timeline.csv").write_bytes(theirs["timeline.csv"])
    for _ in range(2):
        publish(tmp_path, NEW)
    assert shown(tmp_path) == NEW | theirs
    with pytest.raises(InputError, match=r"report\.html: exists"):
        ResultsFolder.open(ArrowStore(), str(tmp_path), SIMULATE)


def test_a_full_disk_gets_one_line_and_leaves_the_old_results(tmp_path):
    class Full(ArrowStore):
        def write(self, path, data):
            super().write("/dev/full" if path.endswith("new/effects.csv") else path, data)

    if not os.path.exists("/dev/full"):
        pytest.skip("needs /dev/full")
    publish(tmp_path, OLD)
    with pytest.raises(StoreError, match=r"^[^\n]*could not be written[^\n]*No space left[^\n]*$"):
        publish(tmp_path, NEW, Full())
    assert shown(tmp_path) == OLD


def test_an_out_that_cannot_take_the_results_is_refused_before_any_table_is_read(oasis, tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "theirs").mkdir()
    (tmp_path / "theirs" / "report.html").write_text("mine")
    for out, words in (("file/below", "cannot be written to"), ("theirs", "report.html: exists")):
        status, _, err = oasis(*READOUT, "--out", tmp_path / out)
        assert (status, words in err, "Reading" in err) == (2, True, False)
    with forbidden(tmp_path, 0o500), pytest.raises(InputError, match="cannot be written to"):
        publish(tmp_path / "a" / "b", NEW)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["file", "report.html", "theirs"]


def test_results_that_have_no_digests_are_known_by_how_they_start(oasis, tmp_path):
    assert oasis(*READOUT, "--set", 'decision.goals=["y"]', "--out", tmp_path)[0] == 0
    shutil.rmtree(tmp_path / ".oasis")
    assert "decision.json" in shown(tmp_path)
    publish(tmp_path, OLD)
    assert shown(tmp_path) == OLD
