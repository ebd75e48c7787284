"""An experiment's readout and its checks in memory, through the same functions of `stats` as the Spark job's."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from oasis_spark.boosts.kind import BOOSTS, ESTIMATORS
from oasis_spark.boosts.stats.consumers import Consumers, Crossings
from oasis_spark.boosts.stats.delivery import Delivery, delivered_terms, expected_terms, given_by_bucket, unlogged_terms
from oasis_spark.boosts.stats.dose import ShiftEncoder, dose_columns, newcomers_moderators
from oasis_spark.boosts.stats.members import BoostedMembers, BoostPreview, NewcomerRows, Observed, exposure_ranges
from oasis_spark.boosts.stats.moderators import Moderation
from oasis_spark.boosts.stats.received import Audience, FeedbackPairs, Received, Weighting, feedback_scale
from oasis_spark.boosts.stats.subject import BoostNames, BoostSubject, DesignFacts
from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.config import Config
from oasis_spark.groups.cells import cell_count, cell_shares, is_measured
from oasis_spark.notices import Notice, withholding
from oasis_spark.simulation.trials import Observation
from oasis_spark.stats.checks import run_checks, settle
from oasis_spark.stats.estimators import Registry
from oasis_spark.stats.members import PRODUCER_SIDE, Tail
from oasis_spark.stats.newcomers import Newcomers
from oasis_spark.stats.readout import Readout, read_out
from oasis_spark.stats.segments import SegmentEffect, SegmentSummary, Whole, compare_levels, read_out_level
from oasis_spark.stats.specification import EVERYONE, Metric, Specification
from oasis_spark.stats.sums import Encoder, Sums

# ----------------------------------------------------------------------------------------------------------------------
# An experiment's readout in memory, through the same functions of `stats` as the Spark job's.


def feedback_pairs(seen: Observation, producers: Flags | None = None) -> FeedbackPairs:
    """Return the pairs with feedback of some producers, or of all in arms.

    The producers are numbered as in the graph.
    """
    trial, delivered, cluster = seen.trial, seen.delivered, seen.trial.graph.cluster
    feedback = np.column_stack([delivered.feedback, *delivered.other_kinds])
    kept = (feedback > 0).any(axis=1) & (True if producers is None else producers[delivered.producer])
    producer, consumer = delivered.producer[kept], delivered.consumer[kept]
    return FeedbackPairs(
        producer=producer,
        feedback=feedback[kept],
        producer_arm=trial.arm[producer],
        producer_bucket=seen.bucket[producer],
        consumer_cell=trial.cell[consumer].astype(int),
        consumer_bucket=seen.bucket[consumer],
        fixed=np.zeros(len(producer), bool) if cluster is None else cluster[producer] == cluster[consumer],
    )


def _weighting(seen: Observation, pairs: FeedbackPairs, config: Config) -> Weighting:
    graph = seen.trial.graph
    if config.pilot:
        audience = Audience.nominal(config.boundaries, config.pool_width)
    else:
        consumes = np.ones(graph.members) if graph.side is None else graph.side.astype(float)
        audience = Audience.counted(seen.bucket, seen.trial.cell.astype(int), consumes, len(config.arms))
    scales = [feedback_scale(np.log(kind[kind > 0]).sum(), int(np.count_nonzero(kind))) for kind in pairs.feedback.T]
    return Weighting(audience, scales, graph.cluster is not None)


def _weigh(
    pairs: FeedbackPairs, weighting: Weighting, chosen: Ints, moderators: Floats, levels: Ints
) -> tuple[tuple[Received, ...], Consumers]:
    """Weigh the feedback that some producers received.

    `chosen` are the numbers of the producers, in order. `moderators` has a row for each.
    """
    levels, pairs = levels[:, pairs.producer], replace(pairs, producer=np.searchsorted(chosen, pairs.producer))
    by_level = Crossings.of(pairs, weighting, moderators, levels).by_level()
    return weighting.received(pairs, len(chosen)), Consumers(weighting.audience, by_level)


@dataclass(frozen=True)
class Prepared:
    """All that a readout is made from."""

    seen: Observation
    config: Config
    members: BoostedMembers
    encoder: Encoder
    spec: Specification
    consumers: Consumers | None
    weighting: Weighting | None

    @cached_property
    def sums(self) -> Sums:
        return Sums.of(self.members, self.encoder)

    @cached_property
    def newcomers(self) -> Newcomers | None:
        seen, graph = self.seen, self.seen.trial.graph
        if seen.newcomers is None:
            return None
        (numbers, responses), consumers = seen.newcomers, None
        received: tuple[Received, ...] = ()
        if self.weighting:
            pairs = feedback_pairs(seen, np.isin(np.arange(graph.members), numbers))
            g = newcomers_moderators(seen.moderators[numbers], dose_columns(self.encoder).moderation)
            received, consumers = _weigh(pairs, self.weighting, numbers, g, np.empty((0, graph.members), int))
        cell = seen.trial.cell[numbers].astype(int)
        rows = NewcomerRows(
            seen.bucket[numbers], graph.sides[numbers], cell, responses, seen.moderators[numbers], received
        )
        totals = ShiftEncoder.fit(rows, self.encoder).totals(rows)
        return Newcomers(totals, cell_shares(self.config), consumers)

    def read_out(self, estimators: Registry = ESTIMATORS) -> Readout:
        return read_out(self.sums, self.encoder, self.spec, estimators, self.consumers, self.newcomers)


def prepare(
    seen: Observation,
    config: Config,
    new_edges: bool = False,
    has_values: Flags | None = None,
    metrics: list[Metric] | None = None,
    levels: Ints | None = None,
    presence: dict[int, int] | None = None,
) -> Prepared:
    """Prepare an observed experiment for its readout.

    `new_edges` says that the feedback has many. Without `metrics`, each column is one, named by its number.

    `levels` has a row for each segment, with the level of every member. `presence` is as in `Specification`.
    """
    graph, members = seen.trial.graph, seen.members
    consumers, weighting, observed = None, None, None
    if new_edges or config.pilot or seen.is_steep:
        pairs, producers = feedback_pairs(seen, seen.analysed), members[members.side == PRODUCER_SIDE]
        weighting = _weighting(seen, pairs, config)
        moderation = Moderation.fit(producers.degree, producers.tilts, producers.moderators)
        g = moderation(members.degree, members.tilts, members.moderators)
        levels = np.empty((0, graph.members), int) if levels is None else levels
        received, consumers = _weigh(pairs, weighting, np.flatnonzero(seen.analysed), g, levels)
        members = replace(members, received=received)
        observed = Observed(weighting, moderation)
    columns = members.values.shape[1]
    if has_values is None:
        has_values = np.ones((1 if graph.side is None else 2, columns), bool)
    preview = BoostPreview(members, exposure_ranges(members, len(config.arms)), observed, config.compensation.enabled)
    encoder = Encoder.fit(preview, ESTIMATORS, has_values, config.estimate.winsorize)
    spec = Specification(
        arms=config.arm_names,
        metrics=metrics or [Metric(str(column), column) for column in range(columns)],
        has_values=has_values,
        options=config.estimate.options,
        clustered=graph.cluster is not None,
        presence=presence or {},
    )
    return Prepared(seen, config, members, encoder, spec, consumers, weighting)


def analyse(
    seen: Observation,
    config: Config,
    estimators: Registry = ESTIMATORS,
    new_edges: bool = False,
    has_values: Flags | None = None,
    metrics: list[Metric] | None = None,
) -> Readout:
    return prepare(seen, config, new_edges, has_values, metrics).read_out(estimators)


def analyse_segments(
    seen: Observation,
    config: Config,
    segments: dict[str, Ints],
    estimators: Registry = ESTIMATORS,
    new_edges: bool = False,
) -> tuple[list[SegmentEffect], list[SegmentSummary]]:
    """Estimate the effects within each level.

    Each segment gives every member a level from 0 up, which is also its name.
    """
    first = np.cumsum([EVERYONE + 1, *(level.max() + 1 for level in segments.values())])[:-1]
    numbers = np.array(list(segments.values())) + first[:, None]
    ready = prepare(seen, config, new_edges, levels=numbers)
    members, encoder = ready.members, ready.encoder
    whole = Whole(encoder, ready.spec, np.unique(members.bucket), ready.consumers, estimators)
    readouts = {
        name: {
            str(level - start): read_out_level(Sums.of(members[mine == level], encoder), level, whole)
            for level in np.unique(mine).tolist()
        }
        for name, start, mine in zip(segments, first, numbers[:, seen.analysed], strict=True)
    }
    return compare_levels(readouts, whole)


# ----------------------------------------------------------------------------------------------------------------------
# The checks of a real readout, run on an experiment in memory.


def delivery_of(seen: Observation, config: Config) -> Delivery:
    trial, log, pairs = seen.trial, seen.trial.graph, seen.delivered
    is_logged = log.numbers_of(replace(log, producer=pairs.producer, consumer=pairs.consumer)) >= 0
    consumer_cell = trial.cell[pairs.consumer]
    delivered = delivered_terms(pairs.feedback, consumer_cell, is_logged, pairs.feedback * ~is_logged)
    delivered |= unlogged_terms(pairs.feedback, consumer_cell, is_logged, len(config.arms))
    sums = {name: sums_by(pairs.producer, term, log.members) for name, term in delivered.items()}
    expected = expected_terms(trial.cell[log.consumer], log.strength, trial.served, log.p[0])
    sums |= {name: log.by_producer(term) for name, term in expected.items()}

    mine = seen.analysed
    factors = np.ones(log.members) if trial.producer_boosts is None else trial.producer_boosts
    return Delivery.of(
        {name: each[mine] for name, each in sums.items()}, is_measured(trial.cell[mine]), factors[mine], None, config
    )


def _to_left_out(seen: Observation) -> Floats | None:
    if seen.newcomers is not None or seen.analysed[seen.delivered.producer].all():
        return None
    pairs, arms = feedback_pairs(seen), len(seen.trial.graph.p)
    feedback, is_left_out = pairs.feedback[:, 0] * ~pairs.fixed, ~seen.analysed[pairs.producer]
    return given_by_bucket(feedback, pairs.consumer_cell, pairs.consumer_bucket, is_left_out, arms)


def _group_sizes(seen: Observation) -> Floats:
    cluster, cell = seen.trial.graph.cluster, seen.members.cell
    if cluster is not None:
        cell = cell[np.unique(cluster[seen.analysed], return_index=True)[1]]
    return sums_by(cell, None, cell_count(len(seen.trial.graph.p)))


def subject_of(ready: Prepared, readout: Readout) -> BoostSubject:
    """Build what the checks are given.

    A simulation's columns have no names, so they are numbered, as its members are.
    """
    seen, config, members = ready.seen, ready.config, ready.members
    features = members.covariates.shape[1] + members.design_features.shape[1]
    counts = members.values.shape[1], features, len(members.received), members.moderators.shape[1]
    return BoostSubject(
        readout=readout,
        sums=ready.sums,
        encoder=ready.encoder,
        spec=ready.spec,
        sample=members,
        names=BoostNames(*([str(k) for k in range(count)] for count in counts)),
        shares=cell_shares(config),
        design=DesignFacts.of([config]),
        group_sizes=_group_sizes(seen),
        tails=[Tail.of(values, np.arange(len(values))) for values in members.values.T],
        ids_of=lambda keys: list(map(str, keys)),
        winsorized=config.estimate.winsorize is not None,
        newcomers=ready.newcomers,
        delivery=delivery_of(seen, config),
        to_left_out=_to_left_out(seen),
    )


@dataclass(frozen=True)
class Checked:
    readout: Readout
    warnings: list[Notice]

    def withheld(self, metric: str) -> tuple[str, ...]:
        """Return the codes for which a real readout would give this metric no total effect."""
        return tuple(dict.fromkeys(each.code for each in withholding(self.warnings, [metric])))


def read_out_and_check(ready: Prepared, estimators: Registry) -> Checked:
    subject = subject_of(ready, ready.read_out(estimators))
    warnings = settle(
        run_checks(subject, BOOSTS.checks).warnings, subject.spec, subject.names.values, ready.config.accept
    )
    return Checked(subject.readout, warnings)
