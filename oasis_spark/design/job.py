"""Where a design goes: into the experiment's folder, into Spark's cache or, in a dry run, nowhere."""

import datetime as dt
import time
from collections.abc import Callable
from contextlib import suppress
from pkgutil import resolve_name

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.common import progress
from oasis_spark.common.folders import REPLACED
from oasis_spark.common.records import to_json
from oasis_spark.config import Config
from oasis_spark.design.plan import Plan, Request, Tables, require_same_experiment
from oasis_spark.design.rankers import review_rankers
from oasis_spark.errors import InputError, StoreError
from oasis_spark.experiment.life import require_time_left
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.experiment.publish import claim, finish_swaps, refuse_existing
from oasis_spark.experiment.runs import Run, list_runs, open_run
from oasis_spark.experiment.stop import cover_runs, read_stop
from oasis_spark.notices import warn
from oasis_spark.runtime.files import Store, literal, reason
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.session import bounded_batches
from oasis_spark.runtime.store import require_shared, store_for
from oasis_spark.tables.reader import table_name


def _require_running(store: Store, folder: str, may_write: bool = True) -> None:
    """Refuse an experiment that was stopped. Any run that has arrived since is covered first."""
    if stop := read_stop(store, folder):
        if may_write:
            cover_runs(store, folder, stop)
        raise InputError(
            f"{folder}: this experiment was {stop}, so no run of it is served. Take it off the scheduler. To test"
            " again, begin a new one, with another name and folder."
        )


def _earlier_runs(store: Store, folder: str, as_of: dt.date, overwrite: bool) -> list[Run]:
    runs = list_runs(store, folder)
    if not overwrite:
        refuse_existing(store, folder, as_of.isoformat())
    elif as_of < dt.datetime.now(dt.UTC).date() and any(run.as_of == as_of for run in runs):
        message = (
            f"--overwrite replaces the run of {as_of}, a day that has passed. The old run is kept in {REPLACED}/."
            " Unless this is a replay, a readout counts the new one only from today."
        )
        progress.warn([warn("replacing_past_run", message)])
    return runs


def _plan(request: Request, runs: list[Run], cache: Cache) -> Plan:
    """Run every check of the input. `runs` are the experiment's earlier ones."""
    if runs:
        require_same_experiment(runs[0], request.config)
    require_time_left(runs, request.config, request.as_of)
    require_writable(request.spark, request.config)
    plan: Plan = resolve_name(request.config.kind.planner)(request, runs, cache)
    return plan


def dry_run(request: Request, out: str | None, overwrite: bool) -> Manifest:
    store = store_for(request.spark)
    runs = []
    if out is not None:
        _require_running(store, folder := store.output_path(out), may_write=False)
        runs = _earlier_runs(store, folder, request.as_of, overwrite)
    with Cache() as cache, bounded_batches(request.spark):
        return _plan(request, runs, cache).manifest


def design_unpublished(request: Request) -> tuple[Tables, Manifest]:
    """Design a run, and write nothing.

    The tables stay cached, since they are the result. What led to them is released.
    """
    with Cache() as cache, bounded_batches(request.spark):
        results = Cache()
        try:
            return _plan(request, [], cache).carry_out(lambda _, frame, __: results.persist(frame), None, cache)
        except BaseException:
            results.release()
            raise


def design_and_publish(
    request: Request, out: str, overwrite: bool, report: Callable[[Manifest], str]
) -> tuple[Run, Tables]:
    """Design a run, and publish it. The tables are the published ones."""
    spark, store, began = request.spark, store_for(request.spark), time.perf_counter()
    folder = store.folder_for_output(out)
    finish_swaps(store, folder)
    _require_running(store, folder)
    with Cache() as cache, bounded_batches(spark):
        # Bad input is refused before anything is written, even a lock.
        runs = _earlier_runs(store, folder, request.as_of, overwrite)
        plan = _plan(request, runs, cache)
        require_shared(spark, store, folder)
        _require_running(store, folder)
        with claim(store, folder, request.as_of.isoformat(), overwrite) as slot:

            def save(name: str, frame: DataFrame, unrepeated: list[str]) -> DataFrame:
                plain = {f"parquet.enable.dictionary#{column}": "false" for column in unrepeated}
                frame.write.options(**plain).parquet(f"{slot.staged}/{name}")
                return spark.read.schema(frame.schema).parquet(literal(f"{slot.staged}/{name}"))

            scratch = f"{slot.staged}/checkpoints"
            staged, manifest = plan.carry_out(save, scratch, cache)
            manifest = review_rankers(spark, runs, staged, manifest)
            progress.stage("Publishing")
            store.delete(scratch)
            # Another job may have started the experiment while this one ran.
            for first in list_runs(store, folder)[:1]:
                require_same_experiment(first, request.config)
            manifest = manifest.model_copy(update={"run_id": slot.run_id, "seconds": time.perf_counter() - began})
            store.write(f"{slot.staged}/report.html", report(manifest).encode())
            _require_running(store, folder)
            try:
                slot.commit(to_json(manifest.to_dict()))
            finally:
                _require_running(store, folder)
            run = open_run(store, slot.run)
    assert run is not None
    _update_catalog(request, run, store, folder)
    return run, {name: run.table(spark, name, staged[name].schema) for name in run.table_names}


def _update_catalog(request: Request, run: Run, store: Store, folder: str) -> None:
    prefix = request.config.output.catalog
    if prefix and run.as_of == list_runs(store, folder)[-1].as_of and not has_copy(request.spark, run, prefix):
        copy_run(request.spark, run, prefix)


def existing_run(request: Request, out: str) -> Run | None:
    """Return the date's run if it is published already. This is for a retry, whose first try may have got that far."""
    store = store_for(request.spark)
    folder = store.output_path(out)
    finish_swaps(store, folder)
    _require_running(store, folder)
    if run := open_run(store, f"{folder}/{request.as_of}"):
        require_same_experiment(run, request.config)
        progress.note(f"{run.path} has a run already, which is left as it is.")
        require_writable(request.spark, request.config)
        _update_catalog(request, run, store, folder)
    return run


# ----------------------------------------------------------------------------------------------------------------------
# Copies of the newest run as catalog tables, for analysts. The experiment's folder stays the record.

_OWN_CATALOG = "spark_catalog"
_STAMPS = ["as_of", "run_id"]


def _is_ours(spark: SparkSession, name: str) -> bool:
    return spark.catalog.tableExists(name) and spark.table(name).columns[-2:] == _STAMPS


def _missing_database(spark: SparkSession, prefix: str) -> str | None:
    """Name the prefix's database if it does not exist.

    Only Spark's own catalog is asked, since another may make a database when it is first written to.
    """
    database, first = prefix.rpartition(".")[0], prefix.partition(".")[0].strip("`")
    elsewhere = first != _OWN_CATALOG and spark.conf.get(f"spark.sql.catalog.{first}", None)
    if not database or elsewhere or spark.catalog.currentCatalog() != _OWN_CATALOG:
        return None
    with suppress(AnalysisException):  # as when the name starts with a catalog that does not exist
        if spark.catalog.databaseExists(database):
            return None
    return database


def require_writable(spark: SparkSession, config: Config) -> None:
    """Check, before any work, that the database exists and that no table of the user's would be replaced."""
    if not (prefix := config.output.catalog):
        return
    table_name(f"{prefix}_members", "output.catalog")
    if database := _missing_database(spark, prefix):
        raise InputError(f'output.catalog is "{prefix}", and the catalog has no database {database}. Create it first.')
    for table in config.kind.tables:
        name = f"{prefix}_{table}"
        if spark.catalog.tableExists(name) and not _is_ours(spark, name) and not spark.table(name).isEmpty():
            raise InputError(
                f'output.catalog is "{prefix}", but {name} exists and is not the copy of a run. Choose another prefix.'
            )


def has_copy(spark: SparkSession, run: Run, prefix: str) -> bool:
    """Say whether the catalog has this run. The members are written last, so they show that every table was."""
    name = f"{prefix}_members"
    return (
        _is_ours(spark, name) and not spark.table(name).where(F.col("run_id") == F.lit(run.manifest.run_id)).isEmpty()
    )


def copy_run(spark: SparkSession, run: Run, prefix: str) -> None:
    stamps = dict(zip(_STAMPS, (F.lit(run.as_of), F.lit(run.manifest.run_id)), strict=True))
    tables = {name: run.table(spark, name) for name in run.table_names}
    try:
        for name in run.manifest.config.kind.tables:
            if name not in tables and _is_ours(spark, f"{prefix}_{name}"):  # an earlier run's, which is emptied
                tables[name] = spark.createDataFrame([], spark.table(f"{prefix}_{name}").drop(*_STAMPS).schema)
        for name in sorted(tables, key=lambda name: name == "members"):
            writer = tables[name].withColumns(stamps).write.mode("overwrite").option("overwriteSchema", True)
            writer.saveAsTable(f"{prefix}_{name}")
    except (PySparkException, Py4JJavaError) as error:
        raise StoreError(
            f"{run.path} is published, but could not be copied to the catalog ({reason(error)}). Run again with"
            " --skip-existing to copy it."
        ) from error
