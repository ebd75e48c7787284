"""Where a design goes: into the experiment's folder, into Spark's cache or, in a dry run, nowhere."""

import datetime as dt
import time
from collections.abc import Callable

from pyspark.sql import DataFrame

from oasis_spark.common import progress
from oasis_spark.common.folder_format import REPLACED
from oasis_spark.common.records import to_json
from oasis_spark.design.inputs.graph import Request
from oasis_spark.design.job import Tables, build_problem, design
from oasis_spark.design.publishing import catalog, history
from oasis_spark.experiment.manifest import DryRun, Manifest
from oasis_spark.experiment.publish import claim, finish_swaps, refuse_existing
from oasis_spark.experiment.runs import Run, list_runs, open_run
from oasis_spark.notices import warn
from oasis_spark.runtime.batch_limit import bounded_batches
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.store import Store, literal, require_shared, store_for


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


def dry_run(request: Request, out: str | None, overwrite: bool) -> DryRun:
    store = store_for(request.spark)
    runs = [] if out is None else _earlier_runs(store, store.output_path(out), request.as_of, overwrite)
    with Cache() as cache, bounded_batches(request.spark):
        problem = build_problem(request, runs, cache)
    return DryRun(**problem.manifest.to_dict(), warnings=problem.warnings)


def design_unpublished(request: Request) -> tuple[Tables, Manifest]:
    """The tables stay cached, since they are the result. What led to them is released."""
    with Cache() as cache, bounded_batches(request.spark):
        results = Cache()
        try:
            return design(build_problem(request, [], cache), cache, None, lambda _, frame: results.keep(frame))
        except BaseException:
            results.release()
            raise


def design_and_publish(request: Request, out: str, overwrite: bool, report: Callable[[Manifest], str]) -> Run:
    spark, store, began = request.spark, store_for(request.spark), time.perf_counter()
    folder = store.folder_for_output(out)
    finish_swaps(store, folder)
    with Cache() as cache, bounded_batches(spark):
        # Bad input is refused before anything is written, even a lock.
        problem = build_problem(request, _earlier_runs(store, folder, request.as_of, overwrite), cache)
        require_shared(spark, store, folder)
        with claim(store, folder, request.as_of.isoformat(), overwrite) as slot:

            def save(name: str, frame: DataFrame) -> DataFrame:
                # Probabilities seldom repeat and producers come in no order, so a dictionary of them is wasted work.
                varied = [column for column in frame.columns if column in ("producer", "p") or column[:2] == "p_"]
                plain = {f"parquet.enable.dictionary#{column}": "false" for column in varied}
                frame.write.options(**plain).parquet(f"{slot.staged}/{name}")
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
            run = open_run(store, slot.run)
    assert run is not None
    _update_catalog(request, run, store, folder)
    return run


def _update_catalog(request: Request, run: Run, store: Store, folder: str) -> None:
    prefix = request.config.output.catalog
    if prefix and run.as_of == list_runs(store, folder)[-1].as_of and not catalog.has_copy(request.spark, run, prefix):
        catalog.copy_run(request.spark, run, prefix)


def existing_run(request: Request, out: str) -> Run | None:
    """For a retry, whose first try may have got as far as publishing."""
    store = store_for(request.spark)
    folder = store.output_path(out)
    finish_swaps(store, folder)
    if run := open_run(store, f"{folder}/{request.as_of}"):
        history.require_same_experiment(run, request.config)
        progress.note(f"{run.path} has a run already, which is left as it is.")
        catalog.require_writable(request.spark, request.config)
        _update_catalog(request, run, store, folder)
    return run
