"""Finding the current run, and swapping runs."""

import datetime as dt
import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from threading import Event

import pytest

from oasis_spark.serving import Reloader, Run, RunError
from oasis_spark.serving.folder import Folder
from tests.serving.runs import CASES, write_run
from tests.support import forbidden

CASE = CASES["runs"][1]
CONSUMER = CASE["boosts"][0]["consumer"]


def publish(folder, day, factor):
    """A run in which every factor of both tables is the same."""
    boosts = [{"producer": str(k), "consumer": CONSUMER, "boost": factor} for k in range(50)]
    producers = [{"producer": str(k), "boost": factor} for k in range(100)]
    return write_run(folder, f"2026-01-{day:02}", CASE | {"boosts": boosts, "producer_boosts": producers})


def factors(run):
    return {run.factor(producer, CONSUMER) for producer in range(100)}


def test_the_current_run_is_the_latest_with_a_manifest_that_is_not_in_the_future(tmp_path):
    for day in (5, 8, 12, 15):
        publish(tmp_path, day, day)
    (tmp_path / "2026-01-12" / "manifest.json").unlink()
    shutil.copytree(tmp_path / "2026-01-15", tmp_path / "2026-01-09 copy")
    days = ["2026-01-05", dt.date(2026, 1, 7), "2026-01-14", "2026-01-15", None]
    assert [Run.current(tmp_path, day).as_of.day for day in days] == [5, 5, 8, 15, 15]
    evening_in_california = dt.datetime.fromisoformat("2026-01-07T18:00-08:00")
    assert factors(Run.current(f"file://{tmp_path}/", evening_in_california)) == {8}
    with pytest.raises(RunError, match="holds no run of 2026-01-04 or earlier"):
        Run.current(tmp_path, "2026-01-04")
    with pytest.raises(RunError, match="the folder above it"):
        Run.current(tmp_path / "2026-01-05")


def with_manifest(run, **changes):
    path = run / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


DAMAGE = {
    "a lost file": lambda run: (run / "boosts" / "part-1.parquet").unlink(),
    "a doubled file": lambda run: shutil.copy(run / "boosts" / "part-1.parquet", run / "boosts" / "part-2.parquet"),
    "a cut file": lambda run: (run / "boosts" / "part-1.parquet").write_bytes(b"PAR1 and then nothing"),
    "a lost table": lambda run: shutil.rmtree(run / "producer_boosts"),
    "a cut manifest": lambda run: (run / "manifest.json").write_text('{"format_ver'),
    "an empty manifest": lambda run: (run / "manifest.json").write_text("{}"),
    "a newer format": lambda run: with_manifest(run, format_version=3),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_run_that_cannot_be_read_leaves_the_last_good_one(tmp_path, damage, caplog):
    publish(tmp_path, 5, 2.0)
    live = Reloader(tmp_path)
    DAMAGE[damage](publish(tmp_path, 8, 3.0))
    assert not live.reload()
    assert factors(live.run) == {2.0}
    assert isinstance(live.error, RunError)
    assert "The run of 2026-01-05 stays" in caplog.text
    with pytest.raises(RunError):
        Run.current(tmp_path)
    publish(tmp_path, 12, 4.0)
    assert (live.reload(), live.error, factors(live.run)) == (True, None, {4.0})
    assert not live.reload()


def test_a_factor_that_is_no_number_is_not_served(tmp_path):
    publish(tmp_path, 5, float("nan"))
    with pytest.raises(RunError, match="empty, negative or infinite"):
        Run.current(tmp_path)


def test_a_run_that_is_replaced_between_its_tables_is_read_again(tmp_path, monkeypatch):
    old, batches, replaced = publish(tmp_path, 5, 2.0), Folder.batches, []

    def replacing(self, run, table, columns):
        if table == "producer_boosts" and not replaced:
            shutil.rmtree(old)
            replaced.append(publish(tmp_path, 5, 3.0))
        return batches(self, run, table, columns)

    monkeypatch.setattr(Folder, "batches", replacing)
    assert factors(Run.current(tmp_path)) == {3.0}


def test_a_run_stays_while_it_is_being_replaced_and_goes_once_it_is_removed(tmp_path):
    publish(tmp_path, 5, 2.0)
    latest, live, journal = publish(tmp_path, 8, 3.0), Reloader(tmp_path), tmp_path / "_swaps" / "2026-01-08"
    journal.mkdir(parents=True)
    (journal / "new").touch()
    shutil.rmtree(latest)
    assert (live.reload(), factors(live.run)) == (False, {3.0})
    shutil.rmtree(journal)
    assert (live.reload(), factors(live.run)) == (True, {2.0})


@pytest.mark.parametrize("fault", ["hidden", "forbidden", "unmounted"])
def test_a_run_stays_and_the_error_is_reported_while_its_manifest_cannot_be_seen(tmp_path, fault):
    publish(tmp_path, 5, 2.0)
    latest, live = publish(tmp_path, 8, 3.0), Reloader(tmp_path)
    if fault == "hidden":
        (latest / "manifest.json").rename(latest / ".manifest.json")
    elif fault == "unmounted":
        shutil.rmtree(latest)
        latest.symlink_to("/no/such/disk")
    with forbidden(latest) if fault == "forbidden" else nullcontext():
        assert (live.reload(), factors(live.run)) == (False, {3.0})
        assert "2026-01-08" in str(live.error)
        if fault != "hidden":
            with pytest.raises(RunError):
                Run.current(tmp_path)
        assert (live.reload("2026-01-06"), factors(live.run), live.error) == (True, {2.0}, None)


def test_readers_see_whole_runs_while_others_reload(tmp_path):
    publish(tmp_path, 1, 1.5)
    live, done = Reloader(tmp_path), Event()

    def read():
        seen = []
        while not done.wait(0.001):
            seen.append(factors(live.run))
        return seen

    with ThreadPoolExecutor(5) as threads:
        readers = [threads.submit(read) for _ in range(3)]
        try:
            for day in range(2, 12):
                publish(tmp_path, day, day)
                assert sorted(threads.map(lambda _: live.reload(), range(2))) == [False, True]
        finally:
            done.set()
    seen = [each for reader in readers for each in reader.result()]
    assert {len(each) for each in seen} == {1}
    assert len(set().union(*seen)) > 3
