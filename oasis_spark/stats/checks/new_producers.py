"""Whether a launch would move feedback to or from producers whom the readout does not analyse.

Of what an arm's unboosted consumers gave to producers in arms, some share went to those who are not analysed. Consumers
are random, so a difference between the arms' shares is the treatment's doing.
"""

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.common.figures import percent
from oasis_spark.common.records import Record
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.checks.instruments import dose_fits
from oasis_spark.stats.effects.newcomers import Newcomers
from oasis_spark.stats.effects.readout import Readout
from oasis_spark.stats.estimators.dose.estimator import LEAST_MEMBERS
from oasis_spark.stats.sums.members import PRODUCER_SIDE
from oasis_spark.stats.variance.jackknife import leave_one_out, z_scores

_CLEAR_Z = 3.0
_LEAST_MOVE = 0.001  # of all feedback
_BESIDE_THE_ANALYSED = 0.2  # of the relative change in the analysed producers' feedback. A smaller move hardly matters


WARNINGS = declare(
    Code(
        "new_producers",
        Action.WITHHOLD,
        meaning="A launch would clearly move feedback to or from producers who are not analysed. Or newcomers"
        " are counted, and the feedback has none of them.",
        cure="Export both tables for every member, so that newcomers are counted.",
        page="producers.md#newcomers",
        of_producers=True,
    ),
)


class NewProducers(Record):
    feedback_shares: dict[str, float]  # by arm: the share of its consumers' feedback that they got
    moved_by: list[str]  # the arms that clearly change that share


def check_new_producers(
    to_others: Floats, to_all: Floats, readout: Readout, arms: list[str]
) -> tuple[NewProducers | None, list[Notice]]:
    """The two sums of feedback have a row for each bucket of consumers, and a column for each arm."""
    if not to_others.any():
        return None, []
    shares = leave_one_out(to_others) / np.maximum(leave_one_out(to_all), 1e-300)
    moves = shares[:, 1:] - shares[:, :1]
    analysed = max((fit.observed.feedback_change for fit in dose_fits(readout).values() if fit.observed), default=0.0)
    large = np.abs(moves[0]) > max(_LEAST_MOVE, _BESIDE_THE_ANALYSED * analysed)
    moved = (1 + np.flatnonzero(large & (np.abs(z_scores(moves)[0]) > _CLEAR_Z))).tolist()
    found = NewProducers(
        feedback_shares=dict(zip(arms, shares[0].tolist(), strict=True)), moved_by=[arms[arm] for arm in moved]
    )
    if not moved:
        return found, []
    message = (
        f"Producers whom the first run did not know are left out of every effect. They get {percent(shares[0, 0])}"
        f' of the feedback under the control, and {percent(shares[0, moved[0]])} under arm "{arms[moved[0]]}". So'
        " the effects are those on the other producers only."
    )
    return found, [warn("new_producers", message)]


def _newcomers_without_feedback(found: Newcomers | None) -> list[Notice]:
    if found is None or found.consumers is None or found.consumers.by_level:
        return []
    if found.counts[:, PRODUCER_SIDE].sum() < LEAST_MEMBERS:
        return []
    message = (
        "Newcomers have responses, but none has any feedback. If the table of feedback leaves them out, the effects"
        " miss what a launch does to their exposure."
    )
    return [warn("new_producers", message)]


def check(subject: Subject) -> Finding:
    found, warnings = None, list[Notice]()
    if subject.to_left_out is not None:
        to_others, to_all = subject.to_left_out
        found, warnings = check_new_producers(to_others, to_all, subject.readout, subject.spec.arms)
    if subject.asks_for_newcomers:  # otherwise they may simply be members who have no edge
        warnings += _newcomers_without_feedback(subject.newcomers)
    return Finding(warnings, {"new_producers": found})
