"""Ways other than jitter to make `dose` less noisy in the paper's worlds."""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from oasis_spark.api import load_config
from oasis_spark.arrays import Floats
from oasis_spark.inference.dose import dose, independent
from oasis_spark.inference.feedback import Curve, EdgeRows
from oasis_spark.inference.means import Means, jackknife, leave_one_out
from oasis_spark.inference.members import Layout
from oasis_spark.simulation.graphs import PAPER_DEGREES
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.trial import Trial, design_in_memory, draw_cells, observe, reduce_members
from oasis_spark.simulation.worlds import World, paper_worlds

CONFIG = load_config(BUILT_IN | QUICK)
Pair = tuple[float, float]  # an estimate and its standard error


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


def fitted_strength(world: World) -> Floats:
    """Feedback for each unit of probability, from a curve fitted to a period in which everyone had the control."""
    network, rng = world.network, np.random.default_rng(0)
    each, base = np.arange(len(network.producer)), network.p[0]
    degrees = network.producer_degree[network.producer], network.consumer_degree[network.consumer]
    rows = EdgeRows(network.p, base, np.full(len(each), -1), np.zeros(len(each), bool), *degrees, network.strength)
    sample = rng.choice(each, min(len(each), 100_000), replace=False)
    curve = Curve.fit(rows[sample], sample, np.ones(len(sample)), world.feedback(sample, base[sample], rng))
    return curve.expected(rows)[0] / base


def confounded(world: World) -> World:
    """Producers who are liked more are also a little more active anyway, by a fifth of the noise."""
    network = world.network
    talent = 0.2 * stats.zscore(network.by_producer(world.level) / network.producer_degree)
    return replace(world, name=f"{world.name},confounded", respond=lambda w, z: world.respond(w, z) + talent)


@lru_cache(maxsize=1)
def worlds_of(degree: int, members: int) -> list[tuple[World, Floats | None]]:
    worlds = paper_worlds(degree, members)
    return [*((world, fitted_strength(world)) for world in worlds), (confounded(worlds[2]), None)]


def estimates(trial: Trial, world: World, luck: Floats, rng: np.random.Generator, every: bool) -> dict[str, Pair]:
    sums, frame, _ = reduce_members(observe(trial, world, luck, rng, True), world.network, CONFIG)
    ours = effect(dose(sums.cross, frame.layout, False)[0])
    found = {"dose": ours}
    if every:
        found["averaged over shadows too"] = effect(dose(sums.cross, frame.layout, True)[0])
        plain = effect(plain_regression(sums.cross, frame.layout))
        # Shrink by how well the two agree, as a James–Stein rule on their Hausman statistic.
        weight = min(1.0, 2 * np.sum((ours[1] - plain[1]) ** 2) / (ours[0] - plain[0]) ** 2)
        found["shrunk"] = ours[0] + weight * (plain[0] - ours[0]), ours[1] + weight * (plain[1] - ours[1])
        found["plain regression"] = plain
    unit = frame.values.unit[0]
    return {name: (value * unit, float(np.linalg.norm(spread)) * unit) for name, (value, spread) in found.items()}


def errors(degree: int, members: int, number: int) -> dict[tuple[str, str], Pair]:
    worlds, rng, found = worlds_of(degree, members), np.random.default_rng(number), {}
    network = worlds[0][0].network
    cell = draw_cells(network, CONFIG, rng)
    trial, seen = design_in_memory(network, cell, CONFIG), (cell // 2).clip(0)
    for world, strength in worlds:
        luck = rng.normal(size=members)
        answers = estimates(trial, world, luck, rng, True)
        if strength is not None:
            told = design_in_memory(replace(network, strength=strength), cell, CONFIG)
            answers["fitted strength"] = estimates(told, world, luck, rng, False)["dose"]
        ideal = world.responses(seen, world.target[seen, np.arange(members)], luck)
        control, treated = ideal[cell == 0], ideal[cell == 2]
        answers["oracle"] = treated.mean() - control.mean(), np.hypot(stats.sem(control), stats.sem(treated))
        found |= {(world.name, name): (value - np.diff(world.truth)[0], se) for name, (value, se) in answers.items()}
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=400)
    parser.add_argument("--members", type=int, default=10_000)
    given = parser.parse_args()
    print("| World | Estimator | Bias | RMSE over the oracle's | Coverage |")
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for degree in PAPER_DEGREES:
            results = defaultdict(list)
            for found in pool.map(partial(errors, degree, given.members), range(given.repeats)):
                for key, pair in found.items():
                    results[key].append(pair)
            for (world, name), pairs in results.items():
                (miss, error), oracle = np.transpose(pairs), np.transpose(results[world, "oracle"])[0]
                ratio, coverage = np.linalg.norm(miss) / np.linalg.norm(oracle), np.mean(abs(miss) < 1.96 * error)
                print(f"| {world} | {name} | {miss.mean():+.3f} | {ratio:.2f} | {coverage:.1%} |", flush=True)
