"""A/A tests on real metrics. Each repeat designs and serves the experiment, and nobody's response is changed by it."""

import datetime as dt
import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import threadpool_limits

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.config import Config
from oasis_spark.groups.cells import REST, arm_of, in_arm
from oasis_spark.simulation.answers import Answer, Truth, readout_answers
from oasis_spark.simulation.placed import Placed, draw_units
from oasis_spark.simulation.reading import Checked, prepare, read_out_and_check
from oasis_spark.simulation.repeats import draw_assignment, has_two_measured
from oasis_spark.simulation.trials import Delivered, Observation, Trial, design_in_memory, play, record
from oasis_spark.simulation.worlds.graph import ArrayGraph
from oasis_spark.simulation.worlds.moving import FeedWorld, feed_worlds
from oasis_spark.stats.effects import Effect
from oasis_spark.stats.estimators import Registry, Unadjusted
from oasis_spark.stats.members import Scale
from oasis_spark.stats.power import NullTest
from oasis_spark.stats.specification import Metric

_OTHER_SIZES_EVERY = 12  # repeats
_AT_A_BOUND = 0.01  # where this share of the members has the greatest or the least value, no member can pass it


@dataclass(frozen=True)
class RealMetrics:
    """What the columns of a graph's `figures` are: first the values, and then any covariates."""

    metrics: list[Metric]
    has_values: Flags  # (sides, values)
    new_share: float | None  # of the feed's edges, or None if they are the log's
    at_looks: dict[dt.date | None, list[Metric]] = field(default_factory=dict)  # those that [decision] names, by look
    other_factors: tuple[float, ...] = ()  # some repeats are also run with the arms' shares multiplied by these
    means: list[int] = field(default_factory=list)  # the columns that leave out a member who has no value


@dataclass(frozen=True)
class Shape:
    """How one metric is distributed, over the members that it is averaged over."""

    members: int
    mean: float
    zero_share: float
    binary: bool  # it is only ever 0 or 1
    floor: float  # the least and the most that its mean could be
    ceiling: float

    def room(self, is_rise: bool) -> float:
        """Return the greatest lift that the metric can have, up or down."""
        distance = self.ceiling - self.mean if is_rise else self.mean - self.floor
        return float(distance / abs(self.mean)) if self.mean else 0.0


@dataclass(frozen=True)
class Outcome:
    """The result of one repeat, for one metric and arm."""

    metric: str
    arm: int
    look: int | None  # its place in `RealMetrics.at_looks`, or None for all the rows
    method: str
    shape: Shape
    test: NullTest | None  # None if the estimate had no error
    answers: list[Answer]  # of every estimator, for all the rows and the settings' shares
    factor: float  # that every arm's shares were multiplied by
    inflation: float  # the headline's standard error over that of `unadjusted`, or NaN


def _split(graph: ArrayGraph, real: RealMetrics) -> tuple[Floats, Floats]:
    """Return every member's values and its covariates, each filled as in a readout."""
    assert graph.figures is not None
    values, covariates = np.split(graph.figures, [real.has_values.shape[1]], axis=1)
    values = np.where(np.isin(np.arange(values.shape[1]), real.means), values, np.nan_to_num(values))
    known = ~np.isnan(covariates)
    filled = np.where(known, covariates, np.nansum(covariates, axis=0) / np.maximum(known.sum(axis=0), 1))
    return values, np.c_[filled, ~known[:, ~known.all(axis=0)]]


def _served(trial: Trial, world: FeedWorld | None, pilot: bool, rng: np.random.Generator) -> Observation:
    graph = trial.graph
    if world:
        return play(
            trial, world, trial.factors(world.feed.live, world.feed.logged), np.zeros(graph.members), rng, pilot
        )
    edges = np.flatnonzero(in_arm(trial.cell)[graph.producer])
    delivered = Delivered(graph.producer[edges], graph.consumer[edges], (graph.strength * trial.served)[edges])
    nothing = np.zeros(graph.members, int)
    return record(trial, delivered, np.zeros((graph.members, 1)), rng, [None] * len(graph.p), nothing)


def _capped(values: Floats, graph: ArrayGraph, real: RealMetrics, winsorize: float | None) -> Floats:
    values, side = values.copy(), graph.sides
    for column, sides in zip(values.T, real.has_values.T, strict=True):
        if (chosen := sides[side] & ~np.isnan(column)).any():
            scale = Scale.over(column[chosen, None], winsorize)
            column.clip(scale.low, scale.high, out=column)
    return values


def _bounds(top: Floats, below: Floats | None) -> tuple[float, float]:
    """Find a metric's bounds.

    A metric is bounded by 0 if it is never negative, by 1 if it is a rate, and by an end that many members have.
    """
    low, high = top.min(), top.max()
    floor = 0.0 if low >= 0 else -np.inf
    if below is not None:
        return floor if below.min() >= 0 else -np.inf, 1.0 if low >= 0 and np.all(top <= below) else np.inf
    at_low, at_high = (np.sum(top == end) >= max(_AT_A_BOUND * len(top), 2) for end in (low, high))
    return low if at_low else floor, high if at_high else 1.0 if low >= 0 and high <= 1 else np.inf


def _shape(metric: Metric, values: Floats, uncapped: Floats, graph: ArrayGraph, real: RealMetrics) -> Shape:
    sides = np.max(real.has_values[:, metric.columns], axis=1)[graph.sides]
    mine = (sides if sides.any() else ~sides) & ~np.isnan(values[:, metric.column])
    if not mine.any():
        return Shape(int(sides.sum()), 0.0, 1.0, False, 0.0, 0.0)
    top, below, divisor = values[mine, metric.column], None, 1.0
    if metric.denominator is not None:
        below, given = np.nan_to_num(uncapped[mine, metric.denominator]), values[sides, metric.denominator]
        divisor = np.nansum(given) / max(np.sum(~np.isnan(given)), 1)
    binary = metric.denominator is None and set(np.unique(top)) == {0, 1}
    mean = float(top.mean() / divisor) if divisor else 0.0
    return Shape(len(top), mean, float(np.mean(top == 0)), binary, *_bounds(uncapped[mine, metric.column], below))


def _experiments(
    numbers: Iterable[int], config: Config, others: tuple[float, ...]
) -> Iterator[tuple[int, float, Config]]:
    """Yield each repeat's number, with a factor on the shares and the settings that follow.

    Its values are capped already.
    """
    uncapped = config.estimate.model_copy(update={"winsorize": None})
    for number in numbers:
        for factor in (1.0, *(others if number < _OTHER_SIZES_EVERY or number % _OTHER_SIZES_EVERY == 0 else ())):
            arms = [
                arm.model_copy(update={"measured": factor * arm.measured, "shadow": factor * arm.shadow})
                for arm in config.arms
            ]
            yield number, factor, config.model_copy(update={"arms": arms, "estimate": uncapped})


def _inflation(headline: Effect, rows: list[Effect]) -> float:
    plain = next((row.std_error for row in rows if row.estimator == Unadjusted.name), None)
    return headline.std_error / plain if plain and headline.std_error else np.nan


def _with_twins(values: Floats, cell: Ints, real: RealMetrics) -> Floats:
    """Return the values, their twins that are 0 in the control, and whether each member has a value for each mean."""
    return np.c_[values, values * (arm_of(cell) > 0)[:, None], ~np.isnan(values[:, real.means])]


def null_repeats(
    packed: bytes, numbers: Iterable[int], config: Config, estimators: Registry = ESTIMATORS, *, real: RealMetrics
) -> list[Outcome]:
    graph, world, columns = pickle.loads(packed), None, real.has_values.shape[1]
    graph = graph.scored(*graph.p)  # a sample of the members leaves each consumer only some of its edges
    given, covariates = _split(graph, real)
    values = _capped(given, graph, real, config.estimate.winsorize)
    tested: list[tuple[int | None, Metric]] = [(None, metric) for metric in real.metrics]
    tested += [(look, metric) for look, named in enumerate(real.at_looks.values()) for metric in named]
    shapes = [_shape(metric, values, given, graph, real) for _, metric in tested]
    if real.new_share is not None:
        [world] = feed_worlds(graph, ["moving"], real.new_share, seed=config.simulate.seed)
        graph = world.feed.log
    # Each metric has a twin, whose values are 0 in the control. Numbers name them, since any name could be taken.
    metrics = [replace(metric, name=str(k)) for k, (_, metric) in enumerate(tested)]
    metrics += [replace(metric, name=f"{metric.name} treated", column=columns + metric.column) for metric in metrics]
    presence = {twin + k: 2 * columns + place for place, k in enumerate(real.means) for twin in (0, columns)}
    has_values = np.c_[real.has_values, real.has_values, real.has_values[:, real.means]]
    sides = [graph.sides == side for side in np.flatnonzero(real.has_values.any(axis=1))]

    outcomes = []
    with threadpool_limits(1):
        for number, factor, sized in _experiments(numbers, config, real.other_factors):
            if not (assignment := draw_assignment(graph, sized, number)):
                continue
            (cell, jitter), rng = assignment, np.random.default_rng([config.simulate.seed, number, 4])
            if not all(has_two_measured(np.where(side, cell, REST), len(config.arms)) for side in sides):
                continue
            if config.compensation.method == "placement":
                bucket, both = draw_units(graph, rng) % BUCKETS, _with_twins(values, cell, real)
                checked = Placed(graph, cell, bucket, both, covariates, has_values).read_out(sized, metrics, presence)
                moved = 0.0
            else:
                seen, inside = (
                    _served(design_in_memory(graph, cell, sized, jitter), world, config.pilot, rng),
                    in_arm(cell),
                )
                both = _with_twins(values[inside], cell[inside], real)
                seen = replace(seen, members=replace(seen.members, values=both, covariates=covariates[inside]))
                ready = prepare(seen, sized, world is not None, has_values, metrics, presence=presence)
                checked = (
                    read_out_and_check(ready, estimators) if factor == 1 else Checked(ready.read_out(estimators), [])
                )
                moved = seen.trial.disturbance
            readout = checked.readout
            for k, ((look, metric), shape) in enumerate(zip(tested, shapes, strict=True)):
                truth = Truth(metric.name, np.full(len(config.arms), shape.mean), inert=True)
                is_reported = look is None and factor == 1
                of_arms = readout_answers(truth, config, checked, str(k), moved, moved) if is_reported else []
                for arm in range(1, len(config.arms)):
                    rows = [row for row in readout.effects if (row.metric, row.arm) == (str(k), config.arms[arm].name)]
                    headline, means = next(row for row in rows if row.headline), readout.headline_means
                    test = NullTest.of(headline, means[str(k)], means[f"{k} treated"], arm)
                    answers = [each for each in of_arms if each.setting == truth.setting(config, arm)]
                    outcomes.append(
                        Outcome(
                            metric.name,
                            arm,
                            look,
                            headline.method,
                            shape,
                            test,
                            answers,
                            factor,
                            _inflation(headline, rows),
                        )
                    )
    return outcomes
