"""The checks of a real readout, run on an experiment in memory."""

from dataclasses import dataclass, replace

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.common.grouped import sums_by
from oasis_spark.config import Config
from oasis_spark.groups.cells import cell_count, is_measured
from oasis_spark.groups.shares import cell_shares
from oasis_spark.notices import Notice, withholding
from oasis_spark.simulation.trials.observation import Observation
from oasis_spark.simulation.trials.reading import Prepared, feedback_pairs
from oasis_spark.stats.checks.base import DesignFacts, Names, Subject
from oasis_spark.stats.checks.registry import run_checks
from oasis_spark.stats.checks.withholding import settle
from oasis_spark.stats.effects.readout import Readout
from oasis_spark.stats.estimators import Registry
from oasis_spark.stats.exposure.delivery import (
    Delivery,
    delivered_terms,
    expected_terms,
    given_by_bucket,
    unlogged_terms,
)
from oasis_spark.stats.sums.tails import Tail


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


def subject_of(ready: Prepared, readout: Readout) -> Subject:
    """Its columns have no names, so they are numbered, as its members are."""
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
            shares=cell_shares(config),
            pilot=config.pilot,
            raw_targets=config.compensation.targets == "pilot",
            steers_new_edges=bool(config.compensation.new_edges),
        ),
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
    warnings = settle(run_checks(subject).warnings, subject.spec, subject.names.values, ready.config.accept)
    return Checked(subject.readout, warnings)
