"""`check`."""

import datetime as dt
import os
from collections.abc import Iterable

from pyspark.sql import SparkSession

from oasis_spark.api.arguments import Path, Settings, Table, as_source
from oasis_spark.api.command import command
from oasis_spark.api.outputs import CHECK, open_results
from oasis_spark.api.recorded import with_recorded
from oasis_spark.api.results import Check
from oasis_spark.checking import job
from oasis_spark.common.records import to_json
from oasis_spark.config import usable_day
from oasis_spark.errors import InputError
from oasis_spark.experiment.runs import Run, list_runs, open_runs
from oasis_spark.runtime.store import Store, store_for


def _as_time(since: dt.date | str) -> dt.datetime:
    """In UTC, which a time without a zone is taken to be."""
    try:
        time = dt.datetime.fromisoformat(str(since))
        usable_day(time.date())
    except ValueError:
        raise InputError(f'--since is "{since}". Write it as YYYY-MM-DD, or as YYYY-MM-DDTHH:MM.') from None
    return time.astimezone(dt.UTC) if time.tzinfo else time


def _runs(store: Store, design: str) -> tuple[list[Run], Run | None]:
    """The experiment's runs, and the one that `design` names if it is a run's own folder."""
    runs, folder = open_runs(store, design)
    if runs[-1].path != store.for_spark(design.rstrip("/")):
        return runs, None
    [only] = runs
    others = [run for run in list_runs(store, folder) if run.as_of != only.as_of]
    same = [run for run in others if run.manifest.settings["name"] == only.manifest.settings["name"]]
    return sorted([only, *same], key=lambda run: run.as_of), only


@command
def check(
    spark: SparkSession,
    design: Path,
    served: Table,
    *,
    since: dt.date | str | None = None,
    config: Settings | None = None,
    overrides: Iterable[str] = (),
    out: Path | None = None,
) -> Check:
    """Hold a sample of the ranker's own log against the design. Rows that disagree are a result, and not an error."""
    runs, only = _runs(store_for(spark), os.fspath(design))
    settings = with_recorded(spark, (only or runs[-1]).manifest, config, overrides)
    results = open_results(spark, out, CHECK)
    found = job.check(spark, runs, only, as_source(served), settings, None if since is None else _as_time(since))
    if results:
        results.publish({"check.json": to_json(found.to_dict())})
    rows = [(mistake.code, mistake.rows, mistake.message) for mistake in found.mistakes]
    return Check(not rows, spark.createDataFrame(rows, "code string, rows long, message string"), found.to_dict())
