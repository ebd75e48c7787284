"""Ways to make `dose` less noisy in the paper's world with δ = 1."""

import argparse
from collections import defaultdict
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from oasis_spark.api import load_config
from oasis_spark.arrays import Floats
from oasis_spark.inference.dose import dose, independent
from oasis_spark.inference.means import Means, jackknife, leave_one_out
from oasis_spark.inference.members import Layout
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.trial import design_in_memory, draw_cells, observe, reduce_members
from oasis_spark.simulation.worlds import World, paper_worlds


def plain_regression(cross: Floats, layout: Layout) -> Means:
    """The curve from all the variation in dose, randomised or not: least squares on B(served) alone."""
    estimates = []
    for arm in (0, 1):
        measured = leave_one_out(cross[:, 0, 2 * arm])
        both = measured + leave_one_out(cross[:, 0, 2 * arm + 1])
        served = np.eye(layout.width)
        served[np.ix_(layout.target, layout.miss)] = np.eye(len(layout.miss))
        gram = served.T @ both[..., : layout.width] @ served
        kept = independent(gram[0], np.r_[0, layout.miss, layout.traits], 0.0)
        slopes = np.linalg.solve(gram[:, kept[:, None], kept], (served.T @ both[..., layout.width :])[:, kept])[:, 1:4]
        mean = measured[:, :1] / measured[:, :1, :1]
        estimates.append(mean[..., layout.width :] - mean[..., layout.miss] @ slopes)
    return jackknife(np.concatenate(estimates, axis=1), cross[:, 0, ::2, 0, 0])


def effect(means: Means) -> tuple[float, Floats]:
    return float(means.value[1, 0] - means.value[0, 0]), means.spread[:, 1, 0] - means.spread[:, 0, 0]


def answers(world: World, number: int) -> dict[str, tuple[float, float]]:
    config, rng, network = load_config(BUILT_IN | QUICK), np.random.default_rng(number), world.network
    cell, luck, found = draw_cells(network, config, rng), rng.normal(size=network.members), {}
    for told in (False, True):
        # The best that a fitted feedback level could be is α itself.
        trial = design_in_memory(replace(network, strength=world.level) if told else network, cell, config)
        sums, frame, _ = reduce_members(observe(trial, world, luck, rng, True), network, config)
        ours = effect(dose(sums.cross, frame.layout, False)[0])
        candidates = {"design told the strength": ours}
        if not told:
            plain = effect(plain_regression(sums.cross, frame.layout))
            # Shrink by how well the two agree, as a James–Stein rule on their Hausman statistic.
            weight = min(1.0, 2 * np.sum((ours[1] - plain[1]) ** 2) / (ours[0] - plain[0]) ** 2)
            shrunk = ours[0] + weight * (plain[0] - ours[0]), ours[1] + weight * (plain[1] - ours[1])
            shadows = effect(dose(sums.cross, frame.layout, True)[0])
            candidates = {"dose": ours, "averaged over shadows too": shadows, "shrunk to plain regression": shrunk}
        unit = frame.values.unit[0]
        found |= {
            name: (value * unit, float(np.linalg.norm(spread)) * unit) for name, (value, spread) in candidates.items()
        }
    seen = trial.arm.clip(0)
    ideal = world.responses(seen, world.target[seen, np.arange(len(seen))], luck)
    error = np.sqrt(sum(ideal[cell == k].var() / np.sum(cell == k) for k in (0, 2)))
    return found | {"oracle": (ideal[cell == 2].mean() - ideal[cell == 0].mean(), error)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--degree", type=int, default=21)
    parser.add_argument("--members", type=int, default=20_000)
    given = parser.parse_args()
    world = paper_worlds(given.degree, given.members)[2]
    results = defaultdict(list)
    with threadpool_limits(1):
        for number in range(given.repeats):
            for name, (value, error) in answers(world, number).items():
                results[name].append((value - np.diff(world.truth)[0], error))
    oracle = np.sqrt(np.mean(np.array(results["oracle"])[:, 0] ** 2))
    for name, pairs in results.items():
        miss, error = np.transpose(pairs)
        ratio, coverage = np.sqrt(np.mean(miss**2)) / oracle, np.mean(abs(miss) < 1.96 * error)
        print(f"| {name} | {miss.mean():+.3f} | {ratio:.2f} | {coverage:.1%} |")
