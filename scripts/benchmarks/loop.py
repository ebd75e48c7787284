"""The solver's loop over several Spark partitions against the same problem in one, with bounds that bind.

The edges are read once. Each time is that of the manifest's `solver.seconds`, in workers that have loaded the solver.
"""

import argparse
import shutil
import uuid
from dataclasses import replace
from pathlib import Path
from statistics import median

from harness import write_edges, write_settings

from oasis_spark.api import load_config
from oasis_spark.api.arguments import as_request
from oasis_spark.boosts.design.factors import served_pool, summarise_moves
from oasis_spark.boosts.design.graph import read_graph
from oasis_spark.boosts.design.solve import solve
from oasis_spark.boosts.design.targets import exposure_targets
from oasis_spark.cli.session import local_session
from oasis_spark.runtime.memory import Cache

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("methods", nargs="*", default=["projection", "osqp"])
parser.add_argument("--work", type=Path, default=Path("build/bench"))
parser.add_argument("--edges", type=int, default=21_000_000, help="nearly a quarter of them are variables")
parser.add_argument("--partitions", type=int, default=8)
parser.add_argument("--tolerance", type=float, help="by default, each solver's own")
parser.add_argument("--repeats", type=int, default=3)
given = parser.parse_args()
work = given.work.resolve()

shares = [f"arms.{arm}.{group}" for arm in (0, 1) for group in ("measured=0.24", "shadow=0.005")]
overrides = [*shares, "compensation.share=0.5", "risk.r_max=3", "risk.s_min=0.97", "risk.s_max=1.03"]
overrides += [f"solver.tolerance={given.tolerance}"] if given.tolerance else []
settings, edges = write_settings(work), write_edges(work, given.edges, given.edges // 100)
with Cache() as cache:
    graph = read_graph(as_request(local_session(), edges, None, load_config(settings, overrides), None), cache)
    targets = exposure_targets(graph, cache)
    print(f"{targets.size.variables:,} variables, of {graph.compensating:,} consumers")
    print("| Solver | Partitions | Iterations | Seconds | Median so far | Over one partition | Objective | At bounds |")
    with Cache() as own:
        warm_up = load_config(settings, [*overrides, "solver.method=projection", "solver.max_iterations=1"])
        solve(replace(graph, config=warm_up), targets, given.partitions, own, None)
    for method in given.methods:
        graph = replace(graph, config=load_config(settings, [*overrides, f"solver.method={method}"]))
        seconds = {1: [], given.partitions: []}
        for partitions in [*seconds] * given.repeats:
            with Cache() as own:
                solution = solve(graph, targets, partitions, own, str(work / "checkpoints" / uuid.uuid4().hex))
                moves, _ = summarise_moves(served_pool(graph, targets, solution.values))
            seconds[partitions].append(solution.seconds)
            outcome, so_far = solution.outcome, median(seconds[partitions])
            print(
                f"| {method} | {partitions} | {len(outcome.history)} | {solution.seconds:.1f} | {so_far:.1f} |"
                f" {so_far / median(seconds[1]):.2f} | {outcome.objective:,.1f} of {outcome.objective_start:,.1f} |"
                f" {moves.at_bound} |",
                flush=True,
            )
shutil.rmtree(work / "checkpoints", ignore_errors=True)
