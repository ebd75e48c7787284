"""Does designing for the expected squared miss help when scores change faster than the design?

A day's probability is the designed one times noise of a known relative variance v_e. The expected squared miss is
then the usual objective plus Σ v_e·α²·(x_e − w_e)², where w_e is the edge's probability under its producer's arm.
"""

import argparse
from dataclasses import replace

import numpy as np
from bench_solver import clarabel_answer
from threadpoolctl import threadpool_limits

from oasis_spark.api import load_config
from oasis_spark.simulation.graphs import heavy_tailed
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.trial import Trial, analyse, design_in_memory, draw_cells, observe, pose
from oasis_spark.simulation.worlds import rehearsal_worlds

CONFIG = load_config(BUILT_IN | QUICK)


def compare(days: int, repeats: int) -> None:
    """`days` independent draws of the noise are averaged while one design is in force."""
    world = rehearsal_worlds(heavy_tailed(4000, 15, 0), ["hidden_quality"])[0]
    network, results = world.network, {"plain": [], "expected miss": []}
    variance = np.random.default_rng(0).uniform(0, 2, len(network.producer)) / days
    for number in range(repeats):
        rng = np.random.default_rng(number)
        cell, luck = draw_cells(network, CONFIG, rng), rng.normal(size=network.members)
        problem, plain = pose(network, cell, CONFIG), design_in_memory(network, cell, CONFIG).served
        edges, careful = problem.variables, problem.unsteered.copy()
        wanted = network.p[cell[network.producer[edges]] // 2, edges]
        answer = clarabel_answer(problem.part, problem.gap, 1e-8, variance[edges], wanted)
        careful[edges] = np.maximum(answer.x[: len(edges)], 0)
        left = 1 - np.bincount(network.consumer[edges], careful[edges], network.members)
        careful[problem.rescaled] *= (left / np.maximum(problem.others, 1e-300))[
            network.consumer[problem.rescaled]
        ].clip(0)
        noise = rng.gamma(1 / variance, variance)
        real = replace(world, level=world.level * noise)
        for name, served in (("plain", plain), ("expected miss", careful)):
            members = observe(Trial(network, cell, served), real, luck, rng, True)
            target = real.target[cell[cell >= 0] // 2, np.flatnonzero(cell >= 0)]
            rows = {row.estimator: row.effect - np.diff(real.truth)[0] for row in analyse(members, network, CONFIG)}
            squared = np.mean((members.exposure - target)[members.cell % 2 == 0] ** 2)
            results[name].append((squared, rows["dose"] ** 2, rows["unadjusted"] ** 2))
    for name, rows in results.items():
        print(f"| {name} | " + " | ".join(f"{value:.4f}" for value in np.sqrt(np.mean(rows, axis=0))) + " |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--days", type=int, default=3)
    given = parser.parse_args()
    print("| design | RMS miss | RMSE of dose | RMSE of unadjusted |")
    with threadpool_limits(1):
        compare(given.days, given.repeats)
