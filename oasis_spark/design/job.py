"""Algorithm 1 from end to end: edges to targets, the solve, the boosts and the audit."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark import __version__, progress
from oasis_spark.cells import POOL, REST
from oasis_spark.design import guardrails, history, new_edges, serve, summary
from oasis_spark.design.audit import audit
from oasis_spark.design.graph import Graph, Request, read_graph
from oasis_spark.design.steer import Size, Solution, measure, solve
from oasis_spark.design.targets import exposure_targets
from oasis_spark.errors import InputError, Notice
from oasis_spark.experiment.manifest import (
    FORMAT_VERSION,
    Groups,
    Manifest,
    ProblemCounts,
    ProblemManifest,
    RunCounts,
    SolverProblem,
    SolverResult,
)
from oasis_spark.experiment.runs import PRODUCER_BOOSTS, Run
from oasis_spark.runtime.cache import Cache
from oasis_spark.solver.pooling import Pooling
from oasis_spark.tables.reader import table_name

Tables = dict[str, DataFrame]


@dataclass(frozen=True)
class Problem:
    graph: Graph
    targets: DataFrame
    pooling: Pooling | None
    pool: DataFrame  # the edges into the compensation pool
    size: Size
    previous: Run | None
    manifest: ProblemManifest

    @property
    def warnings(self) -> list[Notice]:
        return self.graph.warnings + new_edges.new_edge_warnings(self.manifest.new_edges, self.graph)


def build_problem(request: Request, runs: list[Run], cache: Cache) -> Problem:
    """Everything before the solve, and so every check of the input. `runs` are the experiment's earlier ones."""
    config = request.config
    if runs:
        history.require_same_experiment(runs[0], config)
    if config.output.catalog:
        table_name(f"{config.output.catalog}_boosts", "output.catalog")
    progress.stage("Reading and checking the edges")
    graph = read_graph(request, cache)
    arms = summary.group_sizes(graph.by_cell, config)
    history.require_same_arms(runs, graph)
    previous = next((run for run in reversed(runs) if run.as_of < request.as_of), None)
    if previous:
        guardrails.enforce_edge_count(graph.counts.edges, previous.manifest.counts.edges, config)

    progress.stage("Working out the targets")
    targets, pooling = exposure_targets(graph, cache)
    size = measure(targets, config)
    pool = cache.materialise(serve.pool_edges(graph.edges))
    compensating = pool.where("compensating").agg(F.count_distinct("consumer")).collect()[0][0]
    if not compensating and config.compensation.enabled:
        raise InputError(
            f"Nobody is compensating: none of the {graph.by_cell.get(POOL, 0):,} members in the pool has a measured"
            " parent, so no exposure can be steered. Enlarge the pool, or set compensation.rate = 0 to run without"
            " steering."
        )
    rest = graph.by_cell.get(REST, 0) + graph.by_cell.get(POOL, 0) - compensating
    manifest = ProblemManifest(
        format_version=FORMAT_VERSION,
        version=__version__,
        as_of=request.as_of.isoformat(),
        settings=config.recorded(),
        assignment=graph.assignment,
        counts=ProblemCounts(**graph.counts.to_dict(), unreachable_producers=size.unreachable),
        groups=Groups(arms=arms, compensating=compensating, rest=rest),
        solver=SolverProblem(
            method=config.solver.method, variables=size.variables, producers=size.producers, partitions=size.partitions
        ),
    )
    if found := new_edges.measure_new_edges(graph, pool, previous):
        manifest = ProblemManifest(**manifest.to_dict(), new_edges=found)
    return Problem(graph, targets, pooling, pool, size, previous, manifest)


def design(
    problem: Problem, cache: Cache, scratch: str | None, save: Callable[[str, DataFrame], DataFrame]
) -> tuple[Tables, Manifest]:
    """`save` stores a table and returns it as stored, so that the audit sees what a reader will."""
    graph, config = problem.graph, problem.graph.config
    progress.stage(f"Solving for {problem.size.variables:,} variables with {config.solver.method}")
    solution = solve(problem.pool, problem.targets, problem.size, config, cache, scratch)

    progress.stage("Working out the boosts")
    served = cache.materialise(serve.with_boosts(problem.pool, solution.x, config.risk))
    by_consumer = cache.materialise(summary.consumer_moves(served, config.risk))
    moves = summary.summarise_moves(by_consumer)
    guardrails.enforce_moves(moves, config)

    progress.stage("Writing the tables")
    frames = {
        "members": serve.members_table(graph, problem.targets, by_consumer),
        "edges": serve.edges_table(served, graph),
        "boosts": serve.boosts_table(served, config),
        "producers": serve.producers_table(graph.members, problem.targets, served, config),
    }
    if problem.pooling and config.compensation.new_edges:
        frames[PRODUCER_BOOSTS] = new_edges.producer_boosts_table(graph, problem.targets, problem.pooling)
    # Side by side, since the small tables leave most cores idle.
    with ThreadPoolExecutor(len(frames)) as threads:
        tables = dict(zip(frames, threads.map(save, frames, frames.values()), strict=True))

    progress.stage("Auditing")
    audit(tables, solution.outcome, graph.size, config)
    solver, exposure = (
        _solver_result(problem.manifest.solver, solution),
        summary.summarise_exposure(tables["producers"]),
    )
    drift, warnings = None, problem.warnings + summary.design_warnings(solver, exposure)
    if problem.previous:
        drift, echoes = history.drift(problem.previous, graph, tables["producers"], served)
        warnings += echoes
    sizes: dict[str, Any] = {
        name: table.count() for name, table in tables.items() if name in ("boosts", PRODUCER_BOOSTS)
    }
    return tables, Manifest(
        **problem.manifest.model_dump(exclude={"counts", "solver"}, exclude_unset=True),
        counts=RunCounts(**problem.manifest.counts.to_dict(), **sizes),
        solver=solver,
        moves=moves,
        exposure=exposure,
        drift=drift,
        warnings=warnings,
    )


def _solver_result(problem: SolverProblem, solution: Solution) -> SolverResult:
    outcome = solution.outcome
    return SolverResult(
        **problem.to_dict(),
        status=outcome.status,
        objective_start=outcome.objective_start,
        objective=outcome.objective,
        lower_bound=outcome.lower_bound,
        history=[list(entry) for entry in outcome.history],
        iterations=len(outcome.history),
        seconds=solution.seconds,
    )
