"""Algorithm 1 from end to end, and its publication."""

import datetime as dt
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark import __version__, progress
from oasis_spark.cells import POOL, REST
from oasis_spark.config import Config
from oasis_spark.design import history, serve, summary
from oasis_spark.design.audit import audit
from oasis_spark.design.edges import read_edges
from oasis_spark.design.groups import group_sizes, read_roster
from oasis_spark.design.probabilities import Graph, survey
from oasis_spark.design.steer import Size, measure, solve
from oasis_spark.design.targets import exposure_targets
from oasis_spark.errors import InputError
from oasis_spark.solver.loop import Outcome
from oasis_spark.tables.cache import Cache
from oasis_spark.tables.experiment import FORMAT_VERSION, TABLES, Run, list_runs, to_json
from oasis_spark.tables.publish import claim, finish_swaps, refuse_existing
from oasis_spark.tables.reader import Source, table_name
from oasis_spark.tables.store import HadoopStore, literal

Manifest = dict[str, Any]
Tables = dict[str, DataFrame]


@dataclass(frozen=True)
class Request:
    spark: SparkSession
    edges: Source
    members: Source | None
    config: Config
    as_of: dt.date


@dataclass(frozen=True)
class _Problem:
    graph: Graph
    targets: DataFrame
    pool: DataFrame
    size: Size
    previous: Run | None
    manifest: Manifest  # all that is known before solving


def read_graph(request: Request, cache: Cache, everything: bool = False) -> Graph:
    """Read and check both tables, and report the problems of both together."""
    spark, config, roster = request.spark, request.config, None
    problems: list[str] = []
    try:
        roster = read_roster(spark, request.members, config, cache) if request.members is not None else None
    except InputError as error:
        if config.pilot:
            raise  # which scores may be missing depends on the groups
        problems += error.problems
    try:
        graph = survey(
            read_edges(spark, request.edges, config, request.as_of, cache),
            roster,
            config,
            request.as_of,
            cache,
            everything,
        )
    except InputError as error:
        problems += error.problems
    if problems:
        raise InputError(*problems)
    return graph


def _pose(request: Request, runs: list[Run], cache: Cache) -> _Problem:
    config = request.config
    if runs:
        history.require_same_experiment(runs[0], config)
    if config.output.catalog:
        table_name(f"{config.output.catalog}_boosts", "output.catalog")
    progress.stage("Reading and checking the edges")
    graph = read_graph(request, cache)
    arms = group_sizes(graph.by_cell, config)
    history.require_same_arms(runs, graph)
    previous = next((run for run in reversed(runs) if run.as_of < request.as_of), None)
    if previous:
        summary.enforce_edge_count(graph.counts["edges"], previous.manifest["counts"]["edges"], config)

    progress.stage("Working out the targets")
    targets = cache.settle(exposure_targets(graph))
    size = measure(targets, config)
    pool = cache.settle(serve.pool_edges(graph.edges))
    compensating = pool.where("compensating").agg(F.count_distinct("consumer")).collect()[0][0]
    if not compensating and config.compensation.enabled:
        raise InputError(
            f"Nobody is compensating: none of the {graph.by_cell.get(POOL, 0):,} members in the pool has a measured"
            " parent, so no exposure can be steered. Enlarge the pool, or set compensation.rate = 0 to run without"
            " steering."
        )
    rest = graph.by_cell.get(REST, 0) + graph.by_cell.get(POOL, 0) - compensating
    manifest = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "as_of": request.as_of.isoformat(),
        "settings": config.model_dump(mode="json", exclude_none=True),
        "assignment": history.assignment_kind(graph),
        "counts": {**graph.counts, "unreachable_producers": size.unreachable},
        "groups": {"arms": arms, "compensating": compensating, "rest": rest},
        "solver": {
            "method": config.solver.method,
            "variables": size.variables,
            "producers": size.producers,
            "partitions": size.partitions,
        },
    }
    return _Problem(graph, targets, pool, size, previous, manifest)


def _design(
    problem: _Problem, cache: Cache, scratch: str | None, save: Callable[[str, DataFrame], DataFrame]
) -> tuple[Tables, Manifest]:
    """`save` stores a table and returns it as stored, so that the audit sees what a reader will."""
    graph, config = problem.graph, problem.graph.config
    progress.stage(f"Solving for {problem.size.variables:,} variables with {config.solver.method}")
    solution = solve(problem.pool, problem.targets, problem.size, config, cache, scratch)

    progress.stage("Working out the boosts")
    served = cache.settle(serve.with_boosts(problem.pool, solution.x, config.risk))
    moves = cache.settle(summary.consumer_moves(served, config.risk))
    manifest = {**problem.manifest, "moves": summary.summarise_moves(moves)}
    summary.enforce_moves(manifest["moves"], config)

    progress.stage("Writing the tables")
    frames = {
        "members": serve.members_table(graph, problem.targets, moves),
        "edges": serve.edges_table(served, graph),
        "boosts": serve.boosts_table(served),
        "producers": serve.producers_table(graph.members, problem.targets, served, config),
    }
    # Side by side, since the three small tables leave most cores idle.
    with ThreadPoolExecutor(len(frames)) as threads:
        tables = dict(zip(frames, threads.map(save, frames, frames.values()), strict=True))

    progress.stage("Auditing")
    audit(tables, solution.outcome, graph.size, config)
    manifest["counts"]["boosts"] = tables["boosts"].count()
    manifest["solver"] |= _solver_fields(solution.outcome, solution.seconds)
    manifest["exposure"] = summary.summarise_exposure(tables["producers"])
    manifest["drift"], notices = None, summary.design_warnings(manifest)
    if problem.previous:
        manifest["drift"], echoes = history.drift(problem.previous, graph, tables["producers"], served)
        notices += echoes
    manifest["warnings"] = [asdict(notice) for notice in notices]
    return tables, manifest


def _solver_fields(outcome: Outcome, seconds: float) -> Manifest:
    return {
        **asdict(outcome),
        "history": [list(entry) for entry in outcome.history],
        "iterations": len(outcome.history),
        "seconds": seconds,
    }


def _earlier_runs(store: HadoopStore, folder: str, as_of: dt.date, overwrite: bool) -> list[Run]:
    runs = list_runs(store, folder)
    if not overwrite:
        refuse_existing(store, folder, as_of.isoformat())
    return runs


def dry_run(request: Request, out: str | None, overwrite: bool) -> Manifest:
    store = HadoopStore(request.spark)
    runs = [] if out is None else _earlier_runs(store, store.output_path(out), request.as_of, overwrite)
    with Cache() as cache:
        return _pose(request, runs, cache).manifest


def design_unpublished(request: Request) -> tuple[Tables, Manifest]:
    """The tables stay cached, since they are the result. What led to them is released."""
    with Cache() as cache:
        results = Cache()
        try:
            tables, manifest = _design(_pose(request, [], cache), cache, None, lambda _, frame: results.keep(frame))
        except BaseException:
            results.release()
            raise
    return tables, manifest


def design_and_publish(request: Request, out: str, overwrite: bool, report: Callable[[Manifest], str]) -> Run:
    spark, store, began = request.spark, HadoopStore(request.spark), time.perf_counter()
    folder = store.output_path(out)
    finish_swaps(store, folder)
    with Cache() as cache:
        # Bad input is refused before anything is written, even a lock.
        problem = _pose(request, _earlier_runs(store, folder, request.as_of, overwrite), cache)
        with claim(store, store.folder_for_output(folder), request.as_of.isoformat(), overwrite) as slot:

            def save(name: str, frame: DataFrame) -> DataFrame:
                frame.write.parquet(f"{slot.staged}/{name}")
                return spark.read.schema(frame.schema).parquet(literal(f"{slot.staged}/{name}"))

            scratch = f"{slot.staged}/checkpoints"
            _, manifest = _design(problem, cache, scratch, save)
            progress.stage("Publishing")
            store.delete(scratch)
            # Another job may have started the experiment while this one ran.
            for first in list_runs(store, folder)[:1]:
                history.require_same_experiment(first, request.config)
            manifest = {**manifest, "run_id": slot.run_id, "seconds": time.perf_counter() - began}
            store.write(f"{slot.staged}/report.html", report(manifest).encode())
            slot.commit(to_json(manifest))
    run = Run(slot.run, manifest)
    if request.config.output.catalog and run.as_of == list_runs(store, folder)[-1].as_of:
        _register(spark, run, request.config.output.catalog)
    return run


def _register(spark: SparkSession, run: Run, prefix: str) -> None:
    """Copy the newest run into catalog tables, for analysts. The folder stays the record."""
    for name in TABLES:
        stamped = run.table(spark, name).withColumns(
            {"as_of": F.lit(run.as_of), "run_id": F.lit(run.manifest["run_id"])}
        )
        stamped.write.mode("overwrite").saveAsTable(f"{prefix}_{name}")
