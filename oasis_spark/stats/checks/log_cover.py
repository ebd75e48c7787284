"""Whether the first run's log lacks the pairs that a treatment shows, as a log of only the items shown does.

Consumers are random, so a log of every candidate misses about the same share of the feedback in each arm. A log that
the control's scores have cut misses more of a treatment's.
"""

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject

_LEAST_EXCESS = 0.03  # of a treatment's feedback
_CLEAR_Z = 3.0


WARNINGS = declare(
    Code(
        "log_lacks_treatment",
        Action.WITHHOLD,
        meaning="A treatment shows many pairs that the design's log did not have. That happens when a log has only the"
        " items that were shown.",
        cure="Design from a log of every item that any ranker considered, or from a pilot's log.",
        page="guide.md#1-what-to-log",
        of_producers=True,
    ),
)


def check_log_cover(unlogged: Floats, given: Floats, arms: list[str]) -> list[Notice]:
    """What each arm's unboosted consumers gave each producer, and its part on pairs that the log lacks.

    Both have the shape (producers, arms). Each arm's share is a ratio of sums, whose error is linearised by producer.
    """
    totals = given.sum(axis=0)
    if not totals.all():
        return []
    shares = unlogged.sum(axis=0) / totals
    deviations = (unlogged - shares * given) / totals
    excess, errors = shares - shares[0], np.linalg.norm(deviations - deviations[:, :1], axis=0)
    lacking = np.flatnonzero(excess > np.maximum(_LEAST_EXCESS, _CLEAR_Z * errors))
    if not len(lacking):
        return []
    message = (
        f'Under arm "{arms[lacking[0]]}", {shares[lacking[0]]:.0%} of the feedback is on pairs that the first run\'s'
        f" log lacks, against {shares[0]:.0%} under the control. That is what a log of only the items shown would give."
        " The targets then miss much of what that ranker does, so the result rests on the correction."
    )
    return [warn("log_lacks_treatment", message)]


def check(subject: Subject) -> Finding:
    if subject.delivery is None or subject.design.pilot:  # in a pilot's log, each arm has cut its own consumers' rows
        return Finding([])
    return Finding(check_log_cover(subject.delivery.unlogged, subject.delivery.given, subject.spec.arms))
