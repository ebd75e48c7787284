"""Ramps, percentiles and changes of the ranker, in made-up marketplaces with a known truth. None of it needs Spark."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from page import Page, parse, signed

from oasis_spark.common.arrays import BUCKETS, Floats, Ints
from oasis_spark.config import EstimateSettings
from oasis_spark.placement.estimator import Reach
from oasis_spark.placement.kind import PLACEMENT
from oasis_spark.stats.effects import Effect, Estimates, compare, effect_rows
from oasis_spark.stats.favour import turnover
from oasis_spark.stats.members import Members
from oasis_spark.stats.percentiles import percentile_means
from oasis_spark.stats.readout import read_out
from oasis_spark.stats.specification import Metric, Specification
from oasis_spark.stats.steps import StepEstimates, combine
from oasis_spark.stats.sums import Encoder, PlainPreview, Sums

ARMS, METRIC = ["control", "treatment"], Metric("y", 0, is_total=True)
OPTIONS = EstimateSettings(estimator="placement").options
HAS_VALUES = np.array([[True], [False]])  # the producers of a bipartite graph
Change = Callable[[Floats, Generator], Floats]
TREATED = 2  # the cell of the treatment's measured members

# ----------------------------------------------------------------------------------------------------------------------
# A ramp. Everyone's daily response triples over the month, and a launch would add a tenth to it.

LIFT, POOL = 0.1, 0.8


@dataclass(frozen=True)
class Ramp:
    steps: list[tuple[float, int]]  # each one's traffic and days
    carry_over: float = 0.0  # the share of a day's effect that is left from the days before


RAMPS = {
    "20%, and then all": Ramp([(0.2, 7), (1.0, 21)]),
    "5%, 50%, and then all": Ramp([(0.05, 7), (0.5, 7), (1.0, 14)]),
    "80%, and then all": Ramp([(0.8, 14), (1.0, 14)]),
    "All, and then 20%": Ramp([(1.0, 14), (0.2, 14)]),
    "All, and then 20%, with a slow response": Ramp([(1.0, 14), (0.2, 14)], carry_over=0.5),
}


def _read_step(y: Floats, cell: Ints, bucket: Ints, before: Floats, reach: float) -> Estimates:
    members = Members(bucket, 0 * cell, cell, y[:, None], np.empty((len(y), 0)), before[:, None])
    encoder = Encoder.fit(PlainPreview(members, 2), PLACEMENT.estimators, HAS_VALUES, None)
    sums = Sums.merge([Sums.of(members, encoder)], np.arange(BUCKETS))
    spec = Specification(ARMS, [METRIC], HAS_VALUES, OPTIONS)
    return read_out(sums, encoder, spec, PLACEMENT.estimators, Reach(reach)).estimates


def play_ramp(ramp: Ramp, rng: Generator, size: int = 20_000) -> tuple[Effect, float]:
    """Return the combined readout's row, and the lift of all the treated days over all the others."""
    cell, joins_at, bucket = rng.integers(4, size=size), rng.random(size), rng.integers(BUCKETS, size=size)
    level = rng.lognormal(0, 0.7, size)
    before, days = level * rng.lognormal(0, 0.3, size), sum(length for _, length in ramp.steps)
    dose, day, steps, pooled = np.zeros(size), 0, [], np.zeros((2, 2))
    for traffic, length in ramp.steps:
        is_in, total = joins_at < traffic, np.zeros(size)
        is_treated = is_in & (cell == TREATED)
        for _ in range(length):
            dose = ramp.carry_over * dose + (1 - ramp.carry_over) * is_treated * traffic * POOL
            total += rng.poisson(level * (1 + 2 * day / days) * (1 + LIFT * dose))
            day += 1
        pooled += [[total[who].sum(), who.sum() * length] for who in (is_treated, ~is_treated)]
        found = _read_step(total[is_in], cell[is_in], bucket[is_in], before[is_in], traffic * POOL)
        steps.append(StepEstimates(found, traffic, length))
    [row] = [row for row in effect_rows(combine(steps, [METRIC]), ARMS, OPTIONS) if row.headline]
    treated, others = pooled[:, 0] / pooled[:, 1]
    return row, treated / others - 1


def study_ramps(page: Page, repeats: int, rng: Generator) -> None:
    for name, ramp in RAMPS.items():
        rows, pooled = zip(*(play_ramp(ramp, rng) for _ in range(repeats)), strict=True)
        figures = {
            "Mean lift": f"{np.mean([row.lift for row in rows]):+.1%}",
            "Coverage": f"{np.mean([row.lift_low <= LIFT <= row.lift_high for row in rows]):.1%}",
            "Pooled over the steps": f"{np.mean(pooled):+.1%}",
        }
        print(f"| {name} | {' | '.join(figures.values())} |", flush=True)
        page.put("life-ramps", [name], figures)


# ----------------------------------------------------------------------------------------------------------------------
# Percentiles of producers' views, where a measured producer gets only the pool's share of a launch.


def _helps_the_small(views: Floats, rng: Generator) -> Floats:
    return views * (1 + 0.6 / (1 + (views / 20) ** 2))


def _helps_a_few(views: Floats, rng: Generator) -> Floats:
    return views * np.where(rng.random(len(views)) < 0.2, 3.0, 0.9)


# What a launch does to a producer's views, what they are multiplied by before they are counted, and the percentile.
World = tuple[Change, float | None, float]
PERCENTILES: dict[str, World] = {
    "Median, where the small gain": (_helps_the_small, None, 0.5),
    "Median, where a fifth gain a lot": (_helps_a_few, None, 0.5),
    "90th, where a fifth gain a lot": (_helps_a_few, None, 0.9),
    "Median of counts near 20": (_helps_the_small, 1.0, 0.5),
    "Median of counts near 3": (_helps_the_small, 0.15, 0.5),
}


def _views(world: World, size: int, reach: float, rng: Generator) -> Floats:
    launch, counted, _ = world
    control = rng.lognormal(3, 1.2, size)
    views = control + reach * (launch(control, rng) - control)
    return views if counted is None else rng.poisson(counted * views).astype(float)


def true_percentile_effect(world: World, rng: Generator) -> float:
    control, launched = (np.quantile(_views(world, 2_000_000, reach, rng), world[2]) for reach in (0, 1))
    return launched - control


def play_percentile(world: World, size: int, reach: float, rng: Generator) -> Effect:
    """Return the row for so many measured producers in each arm."""
    cell = np.repeat([0, TREATED], size)
    weights = np.array([[1, 0, 0, 0], [1 - 1 / reach, 0, 1 / reach, 0]])
    values, bucket = _views(world, 2 * size, reach * (cell == TREATED), rng), rng.integers(BUCKETS, size=2 * size)
    means = percentile_means(values, cell, bucket, world[2], weights)
    return compare(("", "", ""), means, 1, 0.95, relative_to=means)


def study_percentiles(page: Page, repeats: int, rng: Generator) -> None:
    for name, world in PERCENTILES.items():
        truth = true_percentile_effect(world, rng)
        for reach in (0.5, 0.86):
            small, large = (
                [play_percentile(world, size, reach, rng) for _ in range(repeats)] for size in (500, 50_000)
            )
            covered = [np.mean([row.ci_low <= truth <= row.ci_high for row in rows]) for rows in (small, large)]
            figures = {
                "Bias": signed(np.mean([row.effect for row in large]) / truth - 1),
                "Coverage with 500": f"{covered[0]:.1%}",
                "Coverage with 50,000": f"{covered[1]:.1%}",
            }
            print(f"| {name} | {reach:.0%} | {' | '.join(figures.values())} |", flush=True)
            page.put("life-percentiles", [name, f"{reach:.0%}"], figures)


# ----------------------------------------------------------------------------------------------------------------------
# Noticing a change of the ranker, from the logs of two runs. Each has other pairs, and noise of its own in each score.

CHANGES = {
    "Nothing": lambda favour, rng: favour,
    "Twice as strong": lambda favour, rng: 2 * favour,
    "A fifth of the producers get a new draw": lambda favour, rng: _redrawn(favour, 0.2, rng),
    "Three fifths do": lambda favour, rng: _redrawn(favour, 0.6, rng),
    "All do": lambda favour, rng: _redrawn(favour, 1.0, rng),
    "Switched off": lambda favour, rng: 0 * favour,
}


def _redrawn(favour: Floats, share: float, rng: Generator) -> Floats:
    return np.where(rng.random(len(favour)) < share, rng.permutation(favour), favour)


def is_noticed(change: Change, size: int, rng: Generator, edges: int = 5) -> bool:
    """Say whether the change is noticed, where each producer has so many edges to each half of the consumers."""
    quality, favour = rng.normal(size=size), 0.7 * (rng.random(size) < 0.2)

    def mean_scores(favour: Floats) -> Floats:
        control = quality[:, None, None] + rng.normal(size=(size, 2, edges))
        treatment = control + favour[:, None, None] + rng.normal(0, 0.5, control.shape)
        return np.stack([np.exp(control).mean(axis=2), np.exp(treatment).mean(axis=2)], axis=2)

    found = turnover(mean_scores(favour), mean_scores(change(favour, rng)))
    return found is not None and found.is_change([])


def study_changes(page: Page, repeats: int, rng: Generator) -> None:
    for name, change in CHANGES.items():
        figures = {
            f"{size:,} producers": f"{np.mean([is_noticed(change, size, rng) for _ in range(repeats)]):.1%}"
            for size in (500, 5_000)
        }
        print(f"| {name} | {' | '.join(figures.values())} |", flush=True)
        page.put("life-changes", [name], figures)


STUDIES = {"ramps": study_ramps, "percentiles": study_percentiles, "changes": study_changes}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="+", choices=STUDIES)
    parser.add_argument("--repeats", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    given, page = parse(parser)
    for study in given.studies:
        STUDIES[study](page, given.repeats, np.random.default_rng(given.seed))
