"""The checks of a real readout, run on an experiment in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.common.grouped import sums_by
from oasis_spark.config import Config
from oasis_spark.groups.cells import cell_count, is_measured
from oasis_spark.groups.shares import cell_shares
from oasis_spark.simulation.trials.observation import Observation
from oasis_spark.simulation.trials.reading import Prepared, feedback_pairs
from oasis_spark.stats.checks.base import DesignFacts, Names, Subject
from oasis_spark.stats.checks.registry import VOIDING, Check, run_checks
from oasis_spark.stats.checks.trust import reasons_for_distrust
from oasis_spark.stats.effects.readout import Readout
from oasis_spark.stats.estimators import Registry
from oasis_spark.stats.exposure.delivery import Delivery, delivered_terms, expected_terms, given_by_bucket
from oasis_spark.stats.sums.members import Members


def delivery_of(seen: Observation, config: Config) -> Delivery:
    trial, log, pairs = seen.trial, seen.trial.graph, seen.delivered
    is_logged = log.numbers_of(replace(log, producer=pairs.producer, consumer=pairs.consumer)) >= 0
    delivered = delivered_terms(
        pairs.feedback, trial.cell[pairs.consumer], is_logged, is_logged, pairs.feedback * ~is_logged, len(config.arms)
    )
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


def _extremes(members: Members, sides: int) -> Floats:
    by_side = [members.values[members.side == side] for side in range(sides)]
    ends = [[pick.reduce(values, axis=0, initial=np.nan) for pick in (np.fmin, np.fmax)] for values in by_side]
    return np.nan_to_num(ends)


def subject_of(ready: Prepared, readout: Readout) -> Subject:
    """Its columns have no names, so they are numbered."""
    seen, config, members = ready.seen, ready.config, ready.members
    features = members.covariates.shape[1] + members.graph_features.shape[1]
    counts = len(members.received), members.moderators.shape[1], members.values.shape[1], features
    return Subject(
        readout=readout,
        sums=ready.sums,
        encoder=ready.encoder,
        spec=ready.spec,
        sample=members,
        names=Names(*([str(k) for k in range(count)] for count in counts)),
        design=DesignFacts(
            shares=cell_shares(config), pilot=config.pilot, steers_new_edges=bool(config.compensation.new_edges)
        ),
        group_sizes=_group_sizes(seen),
        extremes=_extremes(members, ready.encoder.sides),
        winsorized=config.estimate.winsorize is not None,
        newcomers=ready.newcomers,
        delivery=delivery_of(seen, config),
        to_left_out=_to_left_out(seen),
    )


@dataclass(frozen=True)
class Checked:
    readout: Readout
    warnings: frozenset[str]  # their codes
    untrusted: tuple[str, ...]  # why a real readout would headline nothing, if it would


def read_out_and_check(ready: Prepared, estimators: Registry, checks: Sequence[Check] = VOIDING) -> Checked:
    """Unless others are asked for, it runs only the checks that can void a readout."""
    subject = subject_of(ready, ready.read_out(estimators))
    warnings = run_checks(subject, checks).warnings
    codes = frozenset(warning.code for warning in warnings)
    return Checked(subject.readout, codes, tuple(reasons_for_distrust(subject, warnings)))
