"""Algorithm 1 from end to end: edges to targets, the solve, the boosts and the audit."""

from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from pyspark.sql import DataFrame

from oasis_spark.boosts.design import factors, guardrails
from oasis_spark.boosts.design.audit import require_as_audited, require_promises_kept
from oasis_spark.boosts.design.audit_tasks import ROWS
from oasis_spark.boosts.design.factors import run_tables, served_pool, served_producers
from oasis_spark.boosts.design.graph import Graph, read_graph
from oasis_spark.boosts.design.replay import replay, replay_warnings
from oasis_spark.boosts.design.solve import Solution, count_partitions, solve
from oasis_spark.boosts.design.targets import Targets, exposure_targets
from oasis_spark.boosts.manifest import (
    BoostManifest,
    ProblemCounts,
    ProblemManifest,
    RunCounts,
    SolverProblem,
    SolverResult,
)
from oasis_spark.common import progress
from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.design.plan import Request, Save, Tables, group_sizes, opening_keys, require_same_arms
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import Groups, Manifest
from oasis_spark.experiment.runs import Run
from oasis_spark.groups.cells import POOL, REST
from oasis_spark.notices import enforce
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.session import side_by_side


@dataclass(frozen=True)
class Problem:
    graph: Graph
    targets: Targets
    previous: Run | None
    manifest: ProblemManifest

    def carry_out(self, save: Save, scratch: str | None, cache: Cache) -> tuple[Tables, Manifest]:
        return design(self, save, scratch, cache)


def build_problem(request: Request, runs: list[Run], cache: Cache) -> Problem:
    """Take every step before the solve, and so run every check of the input.

    `runs` are the experiment's earlier ones.
    """
    config = request.config
    if runs:
        config = guardrails.as_begun(config, runs[0])
        request = replace(request, config=config)
    progress.stage("Reading and checking the edges")
    graph = read_graph(request, cache)
    arms = group_sizes(graph.by_cell, config)
    require_same_arms(runs, graph.members, graph.assignment, config)
    previous = next((run for run in reversed(runs) if run.as_of < request.as_of), None)
    edges_before = cast(BoostManifest, previous.manifest).counts.edges if previous else 0
    shrunk = guardrails.check_edge_count(graph.counts.edges, edges_before, config)
    warnings = enforce(graph.warnings + shrunk + (replay_warnings(graph.ranked) if graph.ranked else []), config.accept)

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
    found = guardrails.measure_new_edges(graph, previous)
    manifest = ProblemManifest(
        **opening_keys(config, request.as_of),
        warnings=warnings + guardrails.new_edge_warnings(found, graph),
        assignment=graph.assignment,
        counts=ProblemCounts(**graph.counts.to_dict(), unreachable_producers=size.unreachable),
        groups=Groups(arms=arms, compensating=compensating, rest=rest),
        solver=SolverProblem(
            method=config.solver.method, variables=size.variables, producers=size.producers, partitions=partitions
        ),
    )
    return Problem(graph, targets, previous, manifest.model_copy(update={"new_edges": found}) if found else manifest)


def _unrepeated(frame: DataFrame) -> list[str]:
    """Name the columns whose values seldom repeat: the probabilities, and the producers, who come in no order."""
    return [column for column in frame.columns if column in ("producer", "p") or column[:2] == "p_"]


def design(problem: Problem, save: Save, scratch: str | None, cache: Cache) -> tuple[Tables, BoostManifest]:
    """Solve the problem, turn the solution into boosts, audit them, and save the tables."""
    graph, targets, config = problem.graph, problem.targets, problem.graph.config
    progress.stage(f"Solving for {targets.size.variables:,} variables with {config.solver.method}")
    solution = solve(graph, targets, problem.manifest.solver.partitions, cache, scratch)

    progress.stage("Working out the boosts, and auditing them")
    served = served_pool(graph, targets, solution.values).persist(cache)
    producers = served_producers(graph, targets, served).persist(cache)
    moves, exposure, audited = factors.review(graph, targets, served, producers)
    require_promises_kept(audited, solution.outcome, graph.size)
    replayed = None
    if graph.ranked:
        progress.stage(f"Replaying {graph.ranked.requests:,} requests")
        replayed = replay(graph, graph.ranked, targets, solution.values, cache)
    guardrails.enforce_moves(moves, replayed, config)

    progress.stage("Writing the tables")
    frames = run_tables(graph, targets, served, producers)
    # Side by side, since the small tables leave most cores idle.
    saved = side_by_side(
        served.spark, [partial(save, name, frame, _unrepeated(frame)) for name, frame in frames.items()]
    )
    tables = dict(zip(frames, saved, strict=True))
    require_as_audited(tables, audited)

    solver = _solver_result(problem.manifest.solver, solution)
    drift, warnings = None, problem.manifest.warnings + factors.design_warnings(solver, exposure, replayed, config)
    if problem.previous:
        drift, echoes = guardrails.drift(problem.previous, graph, tables["producers"])
        warnings = enforce(warnings + echoes, config.accept)
    sizes = {name: audited[ROWS, name] for name in ("boosts", PRODUCER_BOOSTS) if name in tables}
    manifest = BoostManifest(
        **problem.manifest.model_dump(exclude={"counts", "solver", "warnings"}, exclude_unset=True),
        counts=RunCounts(**problem.manifest.counts.to_dict(), **sizes),
        solver=solver,
        moves=moves,
        exposure=exposure,
        drift=drift,
        warnings=warnings,
    )
    return tables, manifest.model_copy(update={"replay": replayed}) if replayed else manifest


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
