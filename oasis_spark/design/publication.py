"""Where a design goes: into the experiment's folder, into Spark's cache or, in a dry run, nowhere."""

import datetime as dt
import time
from collections.abc import Callable

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark import progress
from oasis_spark.design import history
from oasis_spark.design.graph import Request
from oasis_spark.design.job import Tables, build_problem, design
from oasis_spark.experiment.manifest import DryRun, Manifest
from oasis_spark.experiment.publish import claim, finish_swaps, refuse_existing
from oasis_spark.experiment.runs import PRODUCER_BOOSTS, Run, list_runs
from oasis_spark.records import to_json
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.store import HadoopStore, literal


def _earlier_runs(store: HadoopStore, folder: str, as_of: dt.date, overwrite: bool) -> list[Run]:
    runs = list_runs(store, folder)
    if not overwrite:
        refuse_existing(store, folder, as_of.isoformat())
    return runs


def dry_run(request: Request, out: str | None, overwrite: bool) -> DryRun:
    store = HadoopStore(request.spark)
    runs = [] if out is None else _earlier_runs(store, store.output_path(out), request.as_of, overwrite)
    with Cache() as cache:
        problem = build_problem(request, runs, cache)
    return DryRun(**problem.manifest.to_dict(), warnings=problem.warnings)


def design_unpublished(request: Request) -> tuple[Tables, Manifest]:
    """The tables stay cached, since they are the result. What led to them is released."""
    with Cache() as cache:
        results = Cache()
        try:
            return design(build_problem(request, [], cache), cache, None, lambda _, frame: results.keep(frame))
        except BaseException:
            results.release()
            raise


def design_and_publish(request: Request, out: str, overwrite: bool, report: Callable[[Manifest], str]) -> Run:
    spark, store, began = request.spark, HadoopStore(request.spark), time.perf_counter()
    folder = store.output_path(out)
    finish_swaps(store, folder)
    with Cache() as cache:
        # Bad input is refused before anything is written, even a lock.
        problem = build_problem(request, _earlier_runs(store, folder, request.as_of, overwrite), cache)
        with claim(store, store.folder_for_output(folder), request.as_of.isoformat(), overwrite) as slot:

            def save(name: str, frame: DataFrame) -> DataFrame:
                frame.write.parquet(f"{slot.staged}/{name}")
                return spark.read.schema(frame.schema).parquet(literal(f"{slot.staged}/{name}"))

            scratch = f"{slot.staged}/checkpoints"
            _, manifest = design(problem, cache, scratch, save)
            progress.stage("Publishing")
            store.delete(scratch)
            # Another job may have started the experiment while this one ran.
            for first in list_runs(store, folder)[:1]:
                history.require_same_experiment(first, request.config)
            manifest = Manifest(**manifest.to_dict(), run_id=slot.run_id, seconds=time.perf_counter() - began)
            store.write(f"{slot.staged}/report.html", report(manifest).encode())
            slot.commit(to_json(manifest.to_dict()))
    run = Run(slot.run, manifest)
    if request.config.output.catalog and run.as_of == list_runs(store, folder)[-1].as_of:
        _register(spark, run, request.config.output.catalog)
    return run


def _register(spark: SparkSession, run: Run, prefix: str) -> None:
    """Copy the newest run into catalog tables, for analysts. The folder stays the record."""
    stamps = {"as_of": F.lit(run.as_of), "run_id": F.lit(run.manifest.run_id)}
    tables = {name: run.table(spark, name) for name in run.table_names}
    optional = f"{prefix}_{PRODUCER_BOOSTS}"
    left_over = PRODUCER_BOOSTS not in tables and spark.catalog.tableExists(optional)
    if left_over and spark.table(optional).columns == ["producer", "boost", *stamps]:  # an earlier run's
        tables[PRODUCER_BOOSTS] = spark.createDataFrame([], "producer string, boost double")
    for name, table in tables.items():
        table.withColumns(stamps).write.mode("overwrite").saveAsTable(f"{prefix}_{name}")
