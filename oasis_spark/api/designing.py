"""`assign`, `design`, `dry_run` and `status`: all that writes or lists an experiment's folder."""

import datetime as dt
import os
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from oasis_spark.api.arguments import Path, Settings, Table, as_config, as_date, as_members, as_request
from oasis_spark.api.command import command
from oasis_spark.api.results import Design
from oasis_spark.design import assignment, destinations
from oasis_spark.errors import InputError
from oasis_spark.experiment.runs import current_run, dated_folders, list_runs, pending_swaps
from oasis_spark.report.design import design_report
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.platforms import require_supported
from oasis_spark.runtime.replace import replace_table, require_ours
from oasis_spark.runtime.store import store_for


@command
def assign(spark: SparkSession, members: Table, config: Settings, *, out: Path | None = None) -> DataFrame:
    """Each member's group and arm, before any edge is known. The whole compensation pool is the group `pool`."""
    config, store = as_config(config), store_for(spark)
    folder = None if out is None else store.folder_for_output(os.fspath(out))
    with Cache() as cache:
        assigned = assignment.assign(spark, as_members(members), config, cache)
        if folder is None:
            return assigned
        path = f"{folder}/members"
        require_ours(spark, store, path, {"member", "group", "arm", "cluster"}, "an earlier assignment")
        if store.exists(path):
            assignment.require_replaceable(spark, path, assigned)
        return replace_table(store, assigned, path)


@command
def design(
    spark: SparkSession,
    edges: Table,
    config: Settings,
    *,
    members: Table | None = None,
    as_of: dt.date | str | None = None,
    out: Path | None = None,
    overwrite: bool = False,
    skip_existing: bool = False,
) -> Design:
    """Design and audit one run. With `out` it is published there. Without, its tables are left cached.

    If the date has a run, `overwrite` replaces it, `skip_existing` returns it as it is, and otherwise it is an error.
    """
    if overwrite and skip_existing:
        raise InputError("--overwrite and --skip-existing contradict each other. Leave one out.")
    request = as_request(spark, edges, members, as_config(config), as_of)
    if out is None:
        tables, manifest = destinations.design_unpublished(request)
        return Design(**tables, manifest=manifest.to_dict(), path=None)
    run = destinations.existing_run(request, os.fspath(out)) if skip_existing else None
    run = run or destinations.design_and_publish(request, os.fspath(out), overwrite, design_report)
    return Design(
        **{name: run.table(spark, name) for name in run.table_names}, manifest=run.manifest.to_dict(), path=run.path
    )


@command
def dry_run(
    spark: SparkSession,
    edges: Table,
    config: Settings,
    *,
    members: Table | None = None,
    as_of: dt.date | str | None = None,
    out: Path | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Check all that `design` would, and return the counts, the groups and the problem's size. Writes nothing."""
    request = as_request(spark, edges, members, as_config(config), as_of)
    return destinations.dry_run(request, None if out is None else os.fspath(out), overwrite).to_dict()


def status(spark: SparkSession, folder: Path, *, as_of: dt.date | str | None = None) -> DataFrame:
    """A row for each date in an experiment's folder. One run is `current`: the latest that is not after `as_of`."""
    require_supported(spark)
    store, path = store_for(spark), os.fspath(folder).rstrip("/")
    if not path or not store.exists(path):
        raise InputError(f"{path}: no such folder. Give the --out of oasis design.")
    runs, today = list_runs(store, path), as_date(as_of)
    rows: dict[str, tuple[Any, ...]] = {date: ("incomplete", *[None] * 5) for date in dated_folders(store, path)}
    rows |= {date: ("being replaced", *[None] * 5) for date in pending_swaps(store, path)}
    for run in runs:
        state = "current" if run is current_run(runs, today) else "scheduled" if run.as_of > today else "past"
        manifest = run.manifest
        figures = manifest.counts.edges, manifest.counts.boosts, manifest.solver.status, len(manifest.warnings)
        rows[manifest.as_of] = (state, manifest.run_id, *figures)
    schema = "as_of string, state string, run_id string, edges long, boosts long, solver string, warnings long"
    return spark.createDataFrame([(date, *row) for date, row in sorted(rows.items())], schema)
