"""Whether a few members decide a metric, such as crawlers or one mistyped payment.

Many honest metrics have a long tail, in which each member is a little beyond the next, and the intervals allow for
that. So the few must both have most of the variance and stand far apart from those who come after them.
"""

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.errors import counted, some
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.sums.by_bucket import column_totals, member_counts

_DECISIVE = 0.5  # of the sum of squared deviations over all members
_APART = 20.0  # times as far out as the members who come after them
_MOST, _MOST_SHARE = 100, 0.02  # of the members, that count as a few
_NEXT = 8  # so many more members are passed over, so that the comparison is with an ordinary part of the tail
_ENOUGH_MEMBERS = 30
SHOWN_IDS = 5

WARNINGS = declare(
    Code(
        "one_member_decides",
        Action.WITHHOLD,
        meaning="One member or a few, who are unlike all the others, account for over half of a metric's variance.",
        cure="Check their values. If they are bots or errors, leave them out of the table or cap the metric with"
        " `estimate.winsorize`.",
        page="decisions.md#outliers",
    ),
)


def few_apart(distances: Floats, shares: Floats, decisive: float, members: float) -> int:
    """Return how many of the first members stand apart and together have a decisive share. It is 0 if none do.

    `distances` are positive, and fall. The middle one of the first k is held against the one at place 2k + 8.
    """
    most = min(_MOST, max(int(_MOST_SHARE * members), 1), len(distances) - 1)
    k = np.arange(1, most + 1)
    after = distances[np.minimum(2 * k + _NEXT, len(distances)) - 1]
    found = k[(shares.cumsum()[: len(k)] > decisive) & (distances[(k - 1) // 2] >= _APART * after)]
    return int(found[0]) if len(found) else 0


def _check_column(subject: Subject, k: int) -> list[Notice]:
    encoder, sides, tail = subject.encoder, subject.spec.has_values[:, k], subject.tails[k]
    by_side, scale = subject.sums.cross.sum(axis=(0, 2))[sides], encoder.values
    count, sampled = member_counts(by_side).sum(), subject.sample.values[sides[subject.sample.side], k]
    if count < _ENOUGH_MEMBERS or np.isnan(sampled).all():
        return []
    mean = column_totals(by_side)[:, encoder.positions.values[k]].sum() / count
    squares = subject.sums.squares[sides, :, k, k].sum() - count * mean**2
    if squares <= 1e-9:
        return []
    typical = sampled[~np.isnan(sampled)] if k in subject.spec.presence else np.nan_to_num(sampled)
    capped = np.clip(tail.values, scale.low[k], scale.high[k])
    distances = np.abs(capped - np.median(typical))
    order = np.argsort(-distances, kind="stable")[: np.count_nonzero(distances)]
    shares = ((capped[order] - scale.centre[k]) / scale.spread[k] - mean) ** 2 / squares
    is_alone = len(order) == 1 and tail.values[order[0]] != 1  # one rare event is no outlier
    if not (few := 1 if is_alone else few_apart(distances[order], shares, _DECISIVE, count)):
        return []
    name, ids = subject.names.values[k], subject.ids_of(tail.keys[order[: min(few, SHOWN_IDS)]])
    message = (
        f'The result of "{name}" is decided by {counted(few, "member")}, with {min(shares[:few].sum(), 1):.0%} of its'
        f" variance. The furthest value is {tail.values[order[0]]:,.6g}. Their ids include {some(ids)}."
    )
    if subject.winsorized and np.isinf(scale.high[k]):
        message += (
            " The cap of estimate.winsorize did not apply, since both of its percentiles are the same value. A"
            " higher one may."
        )
    return [warn("one_member_decides", message, [name])]


def check(subject: Subject) -> Finding:
    return Finding([warning for k in range(len(subject.tails)) for warning in _check_column(subject, k)])
