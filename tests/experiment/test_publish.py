"""The publishing protocol, on a store that renames file by file and can die after any step."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from pathlib import Path

import pytest

from oasis_spark.errors import InputError
from oasis_spark.experiment import lock
from oasis_spark.experiment.publish import claim, finish_swaps
from oasis_spark.experiment.runs import list_runs, replaced_runs
from oasis_spark.runtime.files import ArrowStore
from oasis_spark.runtime.store import HadoopStore
from tests.support import FORMAT_1

FILES = ("boosts/{}-1", "boosts/{}-2", "edges/{}-1", "edges/_SUCCESS", "report.html")
DAY = "2026-03-05"
MANIFEST = json.loads((FORMAT_1 / "experiment" / DAY / "manifest.json").read_text())


class Killed(BaseException):
    pass


class ObjectStore(ArrowStore):
    def __init__(self, steps=10**9):
        self.steps = steps

    def step(self):
        self.steps -= 1
        if self.steps < 0:
            raise Killed

    @staticmethod
    def files(path):
        return [Path(path)] if Path(path).is_file() else sorted(p for p in Path(path).rglob("*") if p.is_file())

    def write(self, path, data):
        self.step()
        super().write(path, data)

    def create_exclusively(self, path, data):
        fresh = not self.exists(path)
        self.write(path, data)
        return fresh

    def rename(self, source, target):
        for file in self.files(source):
            self.write(target + str(file).removeprefix(source), file.read_bytes())
        self.delete(source)

    def delete(self, path):
        for file in self.files(path):
            self.step()
            file.unlink()
        if self.steps >= 0:
            super().delete(path)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0)


def publish(store, folder, date, tag, overwrite=False):
    finish_swaps(store, str(folder))
    with claim(store, str(folder), date, overwrite) as slot:
        for name in FILES:
            store.write(f"{slot.staged}/{name.format(tag)}", tag.encode())
        slot.commit(json.dumps(MANIFEST | {"as_of": date, "run_id": tag}).encode())


def visible(folder):
    """Each run that a reader would find, which must be whole and unmixed."""
    tags = {}
    for run in list_runs(ArrowStore(), str(folder)):
        tag = tags[run.manifest.as_of] = run.manifest.run_id
        found = {str(file.relative_to(run.path)): file.read_text() for file in ObjectStore.files(run.path)}
        assert found.pop("manifest.json")
        assert found == {name.format(tag): tag for name in FILES}
    return tags


def copies(folder, tag):
    return {(file.parent.name == "boosts", file.name) for file in ObjectStore.files(folder) if file.read_text() == tag}


@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.parametrize("next_date", [DAY, "2026-03-09"])
def test_a_kill_at_any_step_loses_nothing_and_the_next_job_succeeds(tmp_path, replacing, next_date):
    for steps in count():
        folder, store = tmp_path / str(steps), ObjectStore(steps)
        publish(ObjectStore(), folder, "2026-03-02", "earlier")
        if replacing:
            publish(ObjectStore(), folder, DAY, "old")
        with suppress(Killed):
            publish(store, folder, DAY, "new", replacing)
        seen = visible(folder)
        assert seen["2026-03-02"] == "earlier"
        if replacing and DAY not in seen:
            assert len(copies(folder, "old")) == len(copies(folder, "new")) == len(FILES)
        publish(ObjectStore(), folder, next_date, "again", overwrite=replacing or DAY in seen)
        healed = visible(folder)
        assert healed[next_date] == "again"
        if replacing:
            assert DAY in healed
            assert len(copies(folder, "old")) == len(FILES)
            kept = [run.manifest.run_id for run in replaced_runs(ArrowStore(), str(folder))]
            assert "old" in [*kept, healed[DAY]]
        if store.steps >= 0:
            assert steps > 15
            assert seen[DAY] == "new"
            break


def test_the_users_files_in_a_runs_folder_outlive_its_publishing_and_its_replacement(tmp_path):
    for name in ("notes.txt", "edges/log.csv"):
        ArrowStore().write(f"{tmp_path}/{DAY}/{name}", b"theirs")
    publish(ObjectStore(), tmp_path, DAY, "old")
    publish(ObjectStore(), tmp_path, DAY, "new", overwrite=True)
    assert {name for _, name in copies(tmp_path, "theirs")} == {"notes.txt", "log.csv"}
    (tmp_path / DAY / "notes.txt").unlink()
    assert visible(tmp_path) == {DAY: "new"}


def test_the_old_run_comes_back_if_its_replacement_is_removed_in_mid_swap(tmp_path):
    for steps in range(60):
        folder = tmp_path / str(steps)
        publish(ObjectStore(), folder, DAY, "old")
        with suppress(Killed):
            publish(ObjectStore(steps), folder, DAY, "new", overwrite=True)
        shutil.rmtree(folder / "_staging", ignore_errors=True)
        finish_swaps(ObjectStore(), str(folder))
        assert list(visible(folder)) == [DAY]
    assert visible(folder) == {DAY: "new"}


def test_an_existing_run_is_refused_without_overwrite(tmp_path):
    publish(ObjectStore(), tmp_path, DAY, "old")
    with pytest.raises(InputError, match="--overwrite"):
        publish(ObjectStore(), tmp_path, DAY, "new")
    assert visible(tmp_path) == {DAY: "old"}


def test_a_live_job_keeps_its_lock(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "LEASE_SECONDS", 20)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    with claim(ObjectStore(), str(tmp_path), DAY, False), pytest.raises(InputError, match="another job"):
        publish(ObjectStore(), tmp_path, DAY, "rival")


def test_a_stalled_job_that_was_taken_for_dead_cannot_publish(tmp_path):
    with claim(ObjectStore(), str(tmp_path), DAY, True) as stalled:
        publish(ObjectStore(), tmp_path, DAY, "rival")
        with pytest.raises(RuntimeError, match="took over"):
            stalled.commit(b"{}")
    assert visible(tmp_path) == {DAY: "rival"}


def test_where_two_jobs_can_both_create_the_lock_only_the_last_publishes(tmp_path, monkeypatch):
    with claim(ObjectStore(), str(tmp_path), DAY, True) as first:
        # The rival looked before the first job wrote, and its store's create does not look again.
        looks = iter([0])
        monkeypatch.setattr(lock.Lock, "_highest", lambda _: next(looks, 1))
        monkeypatch.setattr(ObjectStore, "create_exclusively", lambda store, *file: store.write(*file) is None)
        publish(ObjectStore(), tmp_path, DAY, "rival")
        with pytest.raises(RuntimeError, match="took over"):
            first.commit(b"{}")
    assert visible(tmp_path) == {DAY: "rival"}


def test_exactly_one_racer_wins_an_exclusive_create(spark, tmp_path):
    store, gate = HadoopStore(spark), threading.Barrier(6)

    def race(_):
        return [store.create_exclusively(f"{tmp_path}/{k}", b"") for k in range(10) if gate.wait() >= 0]

    with ThreadPoolExecutor(6) as threads:
        assert [sum(wins) for wins in zip(*threads.map(race, range(6)), strict=True)] == [1] * 10
