"""Algorithm 1 from end to end: edges to targets, the solve, the boosts and the audit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from pyspark.sql import DataFrame

from oasis_spark import __version__
from oasis_spark.common import progress
from oasis_spark.common.folder_format import FORMAT_VERSION, PRODUCER_BOOSTS
from oasis_spark.design.inputs import new_edges
from oasis_spark.design.inputs.graph import Graph, Request, read_graph
from oasis_spark.design.publishing import catalog, guardrails, history
from oasis_spark.design.publishing.audit import audit
from oasis_spark.design.steering import summary
from oasis_spark.design.steering.boosts import run_tables, served_pool, served_producers
from oasis_spark.design.steering.solve import Solution, count_partitions, solve
from oasis_spark.design.steering.targets import Targets, exposure_targets
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import (
    Groups,
    Manifest,
    ProblemCounts,
    ProblemManifest,
    RunCounts,
    SolverProblem,
    SolverResult,
)
from oasis_spark.experiment.runs import Run
from oasis_spark.groups.cells import POOL, REST
from oasis_spark.notices import Notice, enforce
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.session import side_by_side

Tables = dict[str, DataFrame]


@dataclass(frozen=True)
class Problem:
    graph: Graph
    targets: Targets
    previous: Run | None
    manifest: ProblemManifest
    warnings: list[Notice]


def build_problem(request: Request, runs: list[Run], cache: Cache) -> Problem:
    """Everything before the solve, and so every check of the input. `runs` are the experiment's earlier ones."""
    config = request.config
    if runs:
        history.require_same_experiment(runs[0], config)
        config = history.as_begun(config, runs[0])
        request = replace(request, config=config)
    catalog.require_writable(request.spark, config)
    progress.stage("Reading and checking the edges")
    graph = read_graph(request, cache)
    arms = summary.group_sizes(graph.by_cell, config)
    history.require_same_arms(runs, graph)
    previous = next((run for run in reversed(runs) if run.as_of < request.as_of), None)
    shrunk = guardrails.check_edge_count(graph.counts.edges, previous.manifest.counts.edges, config) if previous else []
    warnings = enforce(graph.warnings + shrunk, config.accept)

    progress.stage("Working out the targets")
    targets = exposure_targets(graph, cache)
    size, compensating = targets.size, graph.compensating
    partitions = count_partitions(request.spark, size, config.solver)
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
            method=config.solver.method, variables=size.variables, producers=size.producers, partitions=partitions
        ),
    )
    if found := new_edges.measure_new_edges(graph, previous):
        manifest = ProblemManifest(**manifest.to_dict(), new_edges=found)
    return Problem(graph, targets, previous, manifest, warnings + new_edges.new_edge_warnings(found, graph))


def design(
    problem: Problem, cache: Cache, scratch: str | None, save: Callable[[str, DataFrame], DataFrame]
) -> tuple[Tables, Manifest]:
    """`save` stores a table and returns it as stored, so that the audit sees what a reader will."""
    graph, targets, config = problem.graph, problem.targets, problem.graph.config
    progress.stage(f"Solving for {targets.size.variables:,} variables with {config.solver.method}")
    solution = solve(graph, targets, problem.manifest.solver.partitions, cache, scratch)

    progress.stage("Working out the boosts")
    served = served_pool(graph, targets, solution.values).kept(cache)
    moves, boosts = summary.summarise_moves(served)
    guardrails.enforce_moves(moves, config)
    producers = served_producers(graph, targets, served).kept(cache)
    exposure = summary.summarise_exposure(producers, config)

    progress.stage("Writing the tables")
    frames = run_tables(graph, targets, served, producers)
    # Side by side, since the small tables leave most cores idle.
    saved = side_by_side(served.spark, [partial(save, name, frame) for name, frame in frames.items()])
    tables = dict(zip(frames, saved, strict=True))

    progress.stage("Auditing")
    audit(tables, solution.outcome, graph.size, config)
    solver = _solver_result(problem.manifest.solver, solution)
    drift, warnings = None, problem.warnings + summary.design_warnings(solver, exposure)
    if problem.previous:
        drift, echoes = history.drift(problem.previous, graph, tables["producers"])
        warnings = enforce(warnings + echoes, config.accept)
    sizes: dict[str, Any] = {"boosts": boosts}
    if PRODUCER_BOOSTS in tables:
        sizes[PRODUCER_BOOSTS] = tables[PRODUCER_BOOSTS].count()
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
