"""The solver against OSQP and Clarabel on the whole problem, then the paper's own benchmark."""

import argparse
import time
from collections.abc import Callable
from typing import Any

import clarabel
import numpy as np
import osqp
import pandas as pd
from scipy import sparse

from oasis_spark import api
from oasis_spark.boosts.solver.loop import SolverOptions, solve_whole
from oasis_spark.boosts.solver.problem import Part
from oasis_spark.cli.session import local_session
from oasis_spark.common.arrays import Floats
from oasis_spark.simulation.trials import build_problem
from oasis_spark.simulation.worlds.graph import heavy_tailed

PROJECTION = SolverOptions("projection", None, 1e-4, 10_000)


def clock(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began, result


def whole(part: Part, gap: Floats) -> tuple[Any, Any, Floats, Floats]:
    """The costs, the constraints and their bounds, with a variable for each residual."""
    n, m = len(part.base), len(gap)
    exposure = sparse.csc_matrix((part.strength, (part.producer, np.arange(n))))
    sums = sparse.csr_matrix((np.ones(n), np.arange(n), part.starts))
    matrix = sparse.bmat([[exposure, sparse.eye(m)], [sums, None], [sparse.eye(n), None]], "csc")
    h = gap + exposure @ part.base
    costs = sparse.diags(np.r_[np.zeros(n), np.full(m, 2.0)], format="csc")
    return costs, matrix, np.r_[h, part.low, part.r_min * part.base], np.r_[h, part.high, part.r_max * part.base]


def with_osqp(part: Part, gap: Floats) -> float:
    costs, matrix, low, high = whole(part, gap)
    solver = osqp.OSQP()
    solver.setup(
        costs, np.zeros(costs.shape[0]), matrix, low, high, verbose=False, eps_abs=1e-4, eps_rel=1e-4, max_iter=20_000
    )
    return solver.solve(raise_error=False).info.obj_val


def with_clarabel(part: Part, gap: Floats) -> float:
    costs, matrix, low, high = whole(part, gap)
    m, options = len(gap), clarabel.DefaultSettings()
    options.verbose, options.tol_gap_rel = False, 1e-4
    stacked = sparse.vstack([matrix, -matrix.tocsr()[m:]], "csc")
    cones = [clarabel.ZeroConeT(m), clarabel.NonnegativeConeT(stacked.shape[0] - m)]
    solver = clarabel.DefaultSolver(costs, np.zeros(costs.shape[0]), stacked, np.r_[high, -low[m:]], cones, options)
    return solver.solve().obj_val


def ours(part: Part, gap: Floats, options: SolverOptions) -> float:
    return solve_whole(part, gap, 0.0, options)[1].objective


def heavy_tailed_problem(scale: float) -> None:
    graph = heavy_tailed(round(20_000 * scale), 90, 0)
    arms = [{"name": "a", "score": "s0"}, {"name": "b", "score": "s1"}]
    config = api.load_config({"name": "benchmark", "arms": arms, "solver": {"method": "projection"}})
    spark = local_session()
    edges = pd.DataFrame({"producer": graph.producer, "consumer": graph.consumer, "s0": graph.p[0], "s1": graph.p[1]})
    design = api.design(spark, spark.createDataFrame(edges), config)
    members, cell = design.members.toPandas(), np.full(graph.members, -2)
    spark.stop()
    in_arm = 2 * (members.arm == "b") + (members.group == "shadow")
    cell[members.member.astype(int)] = in_arm.where(members.arm.notna(), (members.group == "compensating") - 2)
    problem = build_problem(graph, cell, config)

    ours(problem.part, problem.gap, PROJECTION)  # loads the compiled kernel
    results = {
        "OSQP, whole": clock(with_osqp, problem.part, problem.gap),
        "Clarabel, whole": clock(with_clarabel, problem.part, problem.gap),
    }
    quicker, solver = min(seconds for seconds, _ in results.values()), design.manifest["solver"]
    results["projection kernel"] = clock(ours, problem.part, problem.gap, PROJECTION)
    results["osqp blocks"] = clock(ours, problem.part, problem.gap, SolverOptions("osqp", None, 1e-4, 1000))
    results["solver.seconds"] = solver["seconds"], solver["objective"] - problem.fixed
    print(f"{len(problem.variables):,} variables, objective at the start {problem.gap @ problem.gap:.2f}")
    for name, (seconds, objective) in results.items():
        print(f"{name:18} {seconds:8.3f} s  {quicker / seconds:7.1f} x faster  objective {objective:.3f}")


def papers_benchmark(scale: float) -> None:
    rng = np.random.default_rng(0)
    for n in (round(10_000 * k * scale) for k in range(1, 6)):
        consumer, producer, base = np.sort(rng.integers(100, size=n)), rng.integers(100, size=n), rng.random(n)
        mass, total = np.bincount(producer, base), np.bincount(consumer, base)
        # With `others` equal to a consumer's sum, these s bounds hold that sum within 0.2 and 5 times its base.
        part = Part.pack(consumer, producer, np.ones(n), base, total[consumer], mass[producer], (0.1, 10, -3, 1.8))
        gap = rng.uniform(0, n / 100, 100) - mass
        results = [
            clock(with_osqp, part, gap),
            clock(ours, part, gap, SolverOptions("osqp", 10, 0, 2)),
            clock(ours, part, gap, PROJECTION),
        ]
        cells = " | ".join(f"{seconds:.3f} s, {objective:,.1f}" for seconds, objective in results)
        print(f"| {n:,} | {gap @ gap:,.0f} | {cells} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every problem's size")
    scale = parser.parse_args().scale
    heavy_tailed_problem(scale)
    print("| variables | start | whole OSQP | K = 10, 2 sweeps | projection |")
    papers_benchmark(scale)
