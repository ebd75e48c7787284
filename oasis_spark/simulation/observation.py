"""What `estimate` would know of an experiment, and its readout in memory, through the same inference as the job's."""

from dataclasses import dataclass, replace

import numpy as np

from oasis_spark.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.cells import arm_served, in_arm, is_measured
from oasis_spark.config import Config
from oasis_spark.inference.doses import DOSES, Doses, edge_doses, ranking_shares
from oasis_spark.inference.encoder import Encoder
from oasis_spark.inference.estimators import ESTIMATORS, Registry
from oasis_spark.inference.exposure_grid import ExposureRange
from oasis_spark.inference.feedback import Curve, curve_sample_size, direction_count
from oasis_spark.inference.marginals import EVERYONE, Audience, Consumers, FeedbackPairs, Weighting, feedback_unit
from oasis_spark.inference.members import Members
from oasis_spark.inference.plan import AnalysisPlan, Metric
from oasis_spark.inference.readout import Readout, read_out
from oasis_spark.inference.segments import SegmentEffect, SegmentSummary, Whole, compare_levels, read_out_level
from oasis_spark.inference.sums import Sums
from oasis_spark.simulation.trial import Trial
from oasis_spark.simulation.worlds import World

_CHUNK = 16_384  # edges at a time, which keeps the curve's work in the processor's cache


@dataclass(frozen=True)
class Delivered:
    """The table of feedback: a row for each pair whose producer is in an arm."""

    producer: Ints
    consumer: Ints
    feedback: Floats


@dataclass(frozen=True)
class Observation:
    trial: Trial
    members: Members  # those in arms
    delivered: Delivered
    bucket: Ints  # of every member, in an arm or not


def observe(
    trial: Trial,
    world: World,
    luck: Floats,
    rng: np.random.Generator,
    with_doses: bool,
    curve_edges: int | None = None,
    direction: Ints | None = None,
) -> Observation:
    """Play the experiment in a world where the feedback falls on the design's own edges."""
    network, arms = trial.network, len(trial.network.p)
    direction = np.arange(network.members) % direction_count(arms) if direction is None else direction
    feedback, curves = [], []
    for arm, (edges, _, rows) in enumerate(trial.outgoing):
        feedback.append(world.feedback(edges, rows.served, rng))
        curve = None
        if with_doses and len(edges):
            wanted = curve_sample_size(float(np.sum(trial.arm == arm)), arms, curve_edges)
            sample = np.flatnonzero(rng.random(len(edges)) < wanted / len(edges))
            curve = Curve.fit(rows[sample], sample, np.ones(len(sample)), feedback[arm][sample])
        curves.append(curve)
    edges = np.concatenate([edges for edges, _, _ in trial.outgoing])
    delivered = Delivered(network.producer[edges], network.consumer[edges], np.concatenate(feedback))
    total = np.bincount(delivered.producer, delivered.feedback, network.members).astype(float)
    responses = world.responses(arm_served(trial.cell), total, luck)[:, None]
    return record(trial, delivered, responses, rng, curves if with_doses else None, direction)


def record(
    trial: Trial,
    delivered: Delivered,
    responses: Floats,
    rng: np.random.Generator,
    curves: list[Curve | None] | None,
    direction: Ints,
) -> Observation:
    """`curves` are the arms' feedback curves. After a pilot there are none, nor any doses or traits."""
    network, n = trial.network, trial.network.members
    inside = np.flatnonzero(trial.arm[delivered.consumer] == trial.arm[delivered.producer])
    producer, feedback = delivered.producer[inside], delivered.feedback[inside]
    bucket = rng.integers(BUCKETS, size=n)[np.arange(n) if network.cluster is None else network.cluster]
    traits = np.c_[network.producer_degree, network.consumer_degree, network.totals.T]
    everyone = Members(
        bucket=bucket,
        side=network.sides,
        cell=trial.cell.astype(int),
        traits=traits if curves else np.empty((n, 0)),
        covariates=np.empty((n, 0)),
        values=responses,
        doses=_doses(trial, curves or [], direction),
        direction=direction,
        jitter=np.where(is_measured(trial.cell), trial.jitter, 0.0),
        exposure=np.bincount(delivered.producer, delivered.feedback, n).astype(float),
        children=network.producer_degree,
        arm_children=network.by_producer(1.0 * (trial.arm[network.consumer] == trial.arm[network.producer])),
        arm_exposure=np.bincount(producer, feedback, n).astype(float),
        arm_squares=np.bincount(producer, feedback**2, n).astype(float),
        degree=network.producer_degree,
    )
    return Observation(trial, everyone[in_arm(trial.cell)], delivered, bucket)


def _doses(trial: Trial, curves: list[Curve | None], direction: Ints) -> Doses:
    n, arms = trial.network.members, len(trial.network.p)
    shares = ranking_shares(np.bincount(trial.arm[in_arm(trial.cell)], minlength=arms).astype(float), n)
    doses = {name: np.zeros(n) for name in DOSES}
    for arm, curve in enumerate(curves):
        edges, producer, rows = trial.outgoing[arm]
        spans = [slice(k, k + _CHUNK) for k in range(0, len(edges), _CHUNK)]
        chunks = [edge_doses(rows[span], curve, arm, shares, direction[producer[span]]) for span in spans]
        for name, total in doses.items() if chunks else ():
            total += np.bincount(producer, np.concatenate([getattr(chunk, name) for chunk in chunks]), n)
    return Doses(**doses)


def exposure_ranges(members: Members, arms: int) -> list[ExposureRange]:
    exposures = [members.exposure[members.measured_producers(arm)] for arm in range(arms)]
    return [ExposureRange(z.min(), z.max(), len(z)) if len(z) else ExposureRange(0.0, 0.0, 0) for z in exposures]


def weighed(seen: Observation, config: Config, levels: Ints) -> tuple[Members, Consumers, float]:
    """The members with what they received, the consumers' sums, and the unit of feedback.

    `levels` has a row for each segment, with the level of every member.
    """
    trial, network, positive = seen.trial, seen.trial.network, seen.delivered.feedback > 0
    producer, consumer = seen.delivered.producer[positive], seen.delivered.consumer[positive]
    feedback, cell, cluster = seen.delivered.feedback[positive], trial.cell.astype(int), network.cluster
    pairs = FeedbackPairs(
        producer=producer,
        feedback=feedback,
        producer_arm=trial.arm[producer],
        producer_bucket=seen.bucket[producer],
        consumer_cell=cell[consumer],
        consumer_bucket=seen.bucket[consumer],
        fixed=np.zeros(len(producer), bool) if cluster is None else cluster[producer] == cluster[consumer],
    )
    if config.pilot:
        audience = Audience.nominal(config.boundaries, config.pool_width)
    else:
        consumes = np.ones(network.members) if network.side is None else network.side.astype(float)
        audience = Audience.counted(seen.bucket, cell, consumes, len(config.arms))
    weighting = Weighting(audience, feedback_unit(np.log(feedback).sum(), len(feedback)), cluster is not None)
    members = replace(seen.members, received=weighting.received(pairs, network.members)[in_arm(cell)])
    crossings = weighting.crossings(pairs, network.members, levels[:, producer])
    return members, Consumers(audience, crossings.by_level()), weighting.unit


def _prepared(
    seen: Observation,
    config: Config,
    new_edges: bool,
    has_values: Flags | None,
    metrics: list[Metric] | None,
    levels: Ints,
) -> tuple[Members, Encoder, AnalysisPlan, Consumers | None]:
    network, members, consumers, unit = seen.trial.network, seen.members, None, 1.0
    if new_edges or config.pilot:
        members, consumers, unit = weighed(seen, config, levels)
    columns = members.values.shape[1]
    if has_values is None:
        has_values = np.ones((1 if network.side is None else 2, columns), bool)
    ranges = exposure_ranges(members, len(config.arms))
    encoder = Encoder.fit(members, ranges, has_values, config.estimate.winsorize, unit)
    plan = AnalysisPlan(
        arms=config.arm_names,
        metrics=metrics or [Metric(str(column), column) for column in range(columns)],
        has_values=has_values,
        options=config.estimate.options,
        clustered=network.cluster is not None,
    )
    return members, encoder, plan, consumers


def analyse(
    seen: Observation,
    config: Config,
    estimators: Registry = ESTIMATORS,
    new_edges: bool = False,
    has_values: Flags | None = None,
    metrics: list[Metric] | None = None,
) -> Readout:
    """`new_edges` says that the feedback has many. Without `metrics`, each column is one, named by its number."""
    no_levels = np.empty((0, len(seen.bucket)), int)
    members, encoder, plan, consumers = _prepared(seen, config, new_edges, has_values, metrics, no_levels)
    return read_out(Sums.of(members, encoder), encoder, plan, consumers, estimators)


def analyse_segments(
    seen: Observation,
    config: Config,
    segments: dict[str, Ints],
    estimators: Registry = ESTIMATORS,
    new_edges: bool = False,
) -> tuple[list[SegmentEffect], list[SegmentSummary]]:
    """Each segment gives every member a level from 0 up, which is also its name."""
    first = np.cumsum([EVERYONE + 1, *(level.max() + 1 for level in segments.values())])[:-1]
    numbers = np.array(list(segments.values())) + first[:, None]
    members, encoder, plan, consumers = _prepared(seen, config, new_edges, None, None, numbers)
    whole = Whole(encoder, plan, np.unique(members.bucket), consumers, estimators)
    readouts = {
        name: {
            str(level - start): read_out_level(Sums.of(members[mine == level], encoder), level, whole)
            for level in np.unique(mine).tolist()
        }
        for name, start, mine in zip(segments, first, numbers[:, in_arm(seen.trial.cell)], strict=True)
    }
    return compare_levels(readouts, whole)
