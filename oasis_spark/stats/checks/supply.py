"""Whether a launch would change what producers supply. Consumers' effects then leave out what that does to them."""

from typing import Literal

import numpy as np

from oasis_spark.errors import quoted
from oasis_spark.notices import warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.checks.instruments import dose_fits
from oasis_spark.stats.estimators.classic import Classic
from oasis_spark.stats.estimators.dose.observed import KindEstimate, ObservedFit
from oasis_spark.stats.estimators.network import NETWORK
from oasis_spark.stats.exposure.basis import ANY_TERM, LOG_TERM
from oasis_spark.stats.specification import Metric
from oasis_spark.stats.sums.members import PRODUCER_SIDE
from oasis_spark.stats.variance.jackknife import z_scores

_LIKELY_Z, _RISING_Z, _CLEAR_Z = 2.0, 2.5, 3.0
_LIKELY_P, _CLEAR_P = 0.05, 0.001
# The reading of supply has slight errors of its own, which a huge experiment would show:
_LEAST_LOOP, _LEAST_CHANGE = 0.05, 0.001

Way = Literal["rises", "falls", "unclear"]

WARNINGS = declare(
    Code(
        "supply_changes",
        Action.DIRECT_ONLY,
        meaning="A launch would clearly change what producers supply, so the effect on consumers is only the"
        " direct one.",
        cure="To learn the rest, keep a holdout after the launch.",
        page="producers.md#producers-answer-back",
    ),
)


def _changes_supply(kind: KindEstimate, fit: ObservedFit) -> bool:
    """Either supply rises with feedback and a launch would move feedback, or the change in supply shows by itself."""
    slope, error = kind.response.loop_slope, np.sqrt(kind.response.loop_variance)
    if slope > max(_RISING_Z * error, _LEAST_LOOP) and fit.feedback_z > _CLEAR_Z:
        return True
    least = max(_LEAST_LOOP * fit.feedback_change, _LEAST_CHANGE)
    return any(abs(change) > max(_CLEAR_Z * error, least) for change, error in kind.supply_changes)


def _ways(kinds: list[KindEstimate], treatments: int) -> list[Way]:
    """For each treatment, which way supply would go. Every kind of feedback that shows a way must agree."""
    parts = np.array([kind.supply_changes for kind in kinds if kind.supply_changes]).reshape(-1, 2, treatments, 2)
    changes, errors = parts[..., 0].sum(axis=1), np.linalg.norm(parts[..., 1], axis=1)
    rises, falls = ((sign * changes > _LIKELY_Z * errors).any(axis=0) for sign in (1, -1))
    return ["unclear" if up == down else "rises" if up else "falls" for up, down in zip(rises, falls, strict=True)]


def _is_consumers(metric: Metric, subject: Subject) -> bool:
    """Whether members have this metric as consumers.

    Where every member is on both sides, only the data can tell. We take a metric to be a producer's alone if it
    answers to the feedback that a member gets, and does not clearly answer to the member's own feed.
    """
    sides = subject.spec.sides_of(metric)
    if subject.encoder.sides > 1:
        return sides != (PRODUCER_SIDE,)

    def least_p(estimator: str) -> float:
        rows = [row for row in subject.readout.effects if (row.metric, row.estimator) == (metric.name, estimator)]
        return min((row.p_value or 1.0 for row in rows), default=1.0)

    fit = dose_fits(subject.readout)[sides].observed
    assert fit is not None
    slopes = np.array([z_scores(kind.slopes[:, [LOG_TERM, ANY_TERM], metric.column])[0] for kind in fit.kinds])
    answers_to_feedback = np.abs(slopes).max() > _LIKELY_Z or least_p(NETWORK) < _LIKELY_P
    return not answers_to_feedback or least_p(Classic.name) < _CLEAR_P


def check(subject: Subject) -> Finding:
    fits = [fit.observed for fit in dose_fits(subject.readout).values() if fit.observed]
    if not any(_changes_supply(kind, fit) for fit in fits for kind in fit.kinds):
        return Finding([])
    treatments = subject.spec.arms[1:]
    ways = _ways([kind for fit in fits for kind in fit.kinds], len(treatments))
    metrics = [metric.name for metric in subject.spec.metrics if _is_consumers(metric, subject)]
    message = (
        "A launch would clearly change what producers supply, such as how much they post or whether they stay. The"
        " effects on producers include that. The effects on consumers are only the direct ones, of the new ranking"
        " on today's supply."
    )
    if metrics:
        warning = warn("supply_changes", f"{message} That applies to {quoted(metrics)}.", metrics)
    else:
        warning = warn("supply_changes", f"{message} No metric here is a consumer's.", action=Action.NOTE)
    return Finding([warning], {"supply": dict(zip(treatments, ways, strict=True))})
