"""A/A tests on real metrics. Each repeat designs and serves the experiment, and nobody's response is changed by it."""

import pickle
import statistics
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from oasis_spark.arrays import Flags, Floats
from oasis_spark.cells import REST, arm_of, in_arm
from oasis_spark.config import Config
from oasis_spark.errors import Notice, some
from oasis_spark.inference.encoder import Scale
from oasis_spark.inference.estimators import ESTIMATORS, Registry
from oasis_spark.inference.performance import Need
from oasis_spark.inference.plan import Metric
from oasis_spark.inference.power import NullTest, PowerCurve
from oasis_spark.simulation.analysis import analyse
from oasis_spark.simulation.feed_repeats import play
from oasis_spark.simulation.feed_worlds import FeedWorld, feed_worlds
from oasis_spark.simulation.network import Network
from oasis_spark.simulation.observation import Delivered, Observation, record
from oasis_spark.simulation.repeats import Answer, Truth, draw_assignment, has_two_measured, readout_answers
from oasis_spark.simulation.trial import Trial, design_in_memory

DEFAULT_LIFTS = [0.01, 0.02, 0.05, 0.1]
_LEAST_MEASURED = 200  # members. Shares are not scaled down past this, where errors stop following the root of the size
_LEAST_POOL = 0.05  # that the arms must leave, for their shares to fit


@dataclass(frozen=True)
class RealMetrics:
    """What the columns of a network's `figures` are: first the values, and then any covariates."""

    metrics: list[Metric]
    has_values: Flags  # (sides, values)
    new_share: float | None  # of the feed's edges, or None if they are the log's


@dataclass(frozen=True)
class Shape:
    """Of one metric, over the members that it is averaged over."""

    members: int
    mean: float
    zero_share: float
    binary: bool  # it is only ever 0 or 1


@dataclass(frozen=True)
class Outcome:
    """Of one repeat, for one metric and arm."""

    metric: str
    arm: int
    method: str
    shape: Shape
    test: NullTest | None  # None if the estimate had no error
    answers: list[Answer]  # of every estimator


def _capped(network: Network, has_values: Flags, config: Config) -> tuple[Floats, Floats]:
    """Every member's values, within the caps that a readout would find, and its covariates, filled as in a readout."""
    assert network.figures is not None
    values, covariates = np.split(network.figures, [has_values.shape[1]], axis=1)
    values, side = np.nan_to_num(values), network.sides
    for column, sides in zip(values.T, has_values.T, strict=True):
        if sides[side].any():
            scale = Scale.over(column[sides[side], None], config.estimate.winsorize)
            column.clip(scale.low, scale.high, out=column)
    known = ~np.isnan(covariates)
    filled = np.where(known, covariates, np.nansum(covariates, axis=0) / np.maximum(known.sum(axis=0), 1))
    return values, np.c_[filled, ~known[:, ~known.all(axis=0)]]


def _served(trial: Trial, world: FeedWorld | None, pilot: bool, rng: np.random.Generator) -> Observation:
    network = trial.network
    if world:
        return play(
            trial, world, trial.factors(world.feed.live, world.feed.logged), np.zeros(network.members), rng, pilot
        )
    edges = np.flatnonzero(in_arm(trial.cell)[network.producer])
    delivered = Delivered(network.producer[edges], network.consumer[edges], (network.strength * trial.served)[edges])
    nothing = np.zeros(network.members, int)
    return record(trial, delivered, np.zeros((network.members, 1)), rng, [None] * len(network.p), nothing)


def _shapes(values: Floats, network: Network, real: RealMetrics) -> dict[str, Shape]:
    found, side = {}, network.sides
    for metric in real.metrics:
        sides = np.max(real.has_values[:, metric.columns], axis=1)
        mine = values[sides[side]] if sides[side].any() else values
        top = mine[:, metric.column]
        below = 1.0 if metric.denominator is None else mine[:, metric.denominator].mean()
        binary = metric.denominator is None and set(np.unique(top)) == {0, 1}
        found[metric.name] = Shape(
            len(top), float(top.mean() / below) if below else 0.0, float(np.mean(top == 0)), binary
        )
    return found


def null_repeats(
    packed: bytes, numbers: Iterable[int], config: Config, estimators: Registry = ESTIMATORS, *, real: RealMetrics
) -> list[Outcome]:
    network, world, columns = pickle.loads(packed), None, real.has_values.shape[1]
    network = network.scored(*network.p)  # a sample of the members leaves each consumer only some of its edges
    values, covariates = _capped(network, real.has_values, config)
    shapes = _shapes(values, network, real)
    if real.new_share is not None:
        [world] = feed_worlds(network, ["moving"], real.new_share, seed=config.simulate.seed)
        network = world.feed.log
    # Each metric has a twin, whose values are 0 in the control. Numbers name them, since any name could be taken.
    metrics = [replace(metric, name=str(k)) for k, metric in enumerate(real.metrics)]
    metrics += [replace(metric, name=f"{metric.name} treated", column=columns + metric.column) for metric in metrics]
    uncapped = config.model_copy(update={"estimate": config.estimate.model_copy(update={"winsorize": None})})
    sides = [network.sides == side for side in np.flatnonzero(real.has_values.any(axis=1))]

    outcomes = []
    with threadpool_limits(1):
        for number in numbers:
            if not (assignment := draw_assignment(network, config, number)):
                continue
            (cell, jitter), rng = assignment, np.random.default_rng([config.simulate.seed, number, 4])
            if not all(has_two_measured(np.where(side, cell, REST), len(config.arms)) for side in sides):
                continue
            seen, inside = (
                _served(design_in_memory(network, cell, config, jitter), world, config.pilot, rng),
                in_arm(cell),
            )
            both = np.c_[values[inside], values[inside] * (arm_of(cell[inside]) > 0)[:, None]]
            seen = replace(seen, members=replace(seen.members, values=both, covariates=covariates[inside]))
            readout = analyse(seen, uncapped, estimators, world is not None, np.tile(real.has_values, 2), metrics)
            for k, (name, shape) in enumerate(shapes.items()):
                truth = Truth(name, np.full(len(config.arms), shape.mean), inert=True)
                for arm in range(1, len(config.arms)):
                    rows = [row for row in readout.effects if (row.metric, row.arm) == (str(k), config.arms[arm].name)]
                    headline, means = next(row for row in rows if row.headline), readout.headline_means
                    test = NullTest.of(headline, means[str(k)], means[f"{k} treated"], arm)
                    answers = readout_answers(truth, config, rows, seen.trial.disturbance, seen.trial.disturbance)
                    outcomes.append(Outcome(name, arm, headline.method, shape, test, answers))
    return outcomes


def needs(outcomes: Iterable[Outcome], config: Config, sampled: float = 1.0) -> list[Need]:
    """`sampled` is the share of the members that the repeats were run on."""
    groups: dict[tuple[str, int], list[Outcome]] = defaultdict(list)
    for outcome in outcomes:
        groups[outcome.metric, outcome.arm].append(outcome)
    rows = []
    room = 1 - (config.compensation.share or (_LEAST_POOL if config.compensation.enabled else 0.0))
    for (metric, k), group in groups.items():
        shape, arm, tests = group[0].shape, config.arms[k], [each.test for each in group if each.test]
        alarms = sum(abs(test.a) > test.critical * test.aa**0.5 for test in tests) / len(group) if tests else None
        curve = (
            PowerCurve(np.array(tests), shape.mean, shape.binary, len(tests) / len(group))
            if tests and shape.mean
            else None
        )
        detectable = curve.detectable_lift(1 / sampled) if curve else None
        measured = shape.members * min(each.measured for each in config.arms)  # in a repeat's smallest arm
        for lift in config.simulate.lifts or DEFAULT_LIFTS:
            size = curve.size_for(lift) if curve else None
            factor = size and max(size, min(_LEAST_MEASURED / measured, 1 / sampled)) * sampled
            rows.append(
                Need(
                    metric=metric,
                    arm=arm.name,
                    estimator=statistics.mode(each.method for each in group),
                    mean=shape.mean,
                    zero_share=shape.zero_share,
                    false_alarm_rate=alarms,
                    detectable_lift=detectable,
                    wanted_lift=lift,
                    share_factor=factor,
                    measured_share=factor and factor * arm.measured,
                    shadow_share=factor and factor * arm.shadow,
                    fits=factor is not None and factor * config.boundaries[-1] <= room,
                    repeats=len(group),
                )
            )
    return rows


def false_alarm_warnings(rows: list[Need], confidence: float) -> list[Notice]:
    def is_high(row: Need) -> bool:
        """Beyond chance, for the worst of several."""
        alarms = round((row.false_alarm_rate or 0.0) * row.repeats)
        return bool(stats.binom.sf(alarms - 1, row.repeats, 1 - confidence) < 0.002)

    if not (names := list(dict.fromkeys(f'"{row.metric}"' for row in rows if is_high(row)))):
        return []
    message = (
        f"With no effect at all, over {1 - confidence:.0%} of the tests found one in {some(names)}, so its intervals"
        " are"
        " too narrow. Cap it with estimate.winsorize, or give the arms equal and larger shares."
    )
    return [Notice("false_alarms", message)]
