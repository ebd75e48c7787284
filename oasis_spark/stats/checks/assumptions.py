"""What a readout would have to assume for want of data. No test of the data can show whether these hold."""

import numpy as np

from oasis_spark.common.limits import MANY_NEW_EDGES
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Code
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.estimators.dose.estimator import dose_columns

WARNINGS: list[Code] = []  # these are in the catalogue


def _without_feedback(subject: Subject) -> list[Notice]:
    message = (
        "There is no feedback table, so the estimates rest on the assumption that an edge delivers strength × p. A feed"
        " that sorts its items breaks that, and they can then miss the whole effect."
    )
    if subject.newcomers:
        message += " The effect on newcomers is only that of their own feeds, and not of their exposure."
    warnings = [warn("no_feedback", message)]
    if subject.design.pilot:
        message = (
            "The design used pilot scores, so the correction needs a table of feedback. The estimator importance"
            " takes its place, and is biased on most real graphs."
        )
        warnings.append(warn("pilot_targets", message))
    elif subject.design.new_share > MANY_NEW_EDGES:
        message = (
            f"The logs show that about {subject.design.new_share:.0%} of the exposure falls on pairs that the design"
            " does not know. Without feedback, the estimates leave those out."
        )
        warnings.append(warn("new_edges_unseen", message))
    return warnings


def _after_a_pilot(subject: Subject) -> list[Notice]:
    if subject.design.raw_targets:
        message = (
            "The design used raw pilot targets, which steer producers by sampling noise and rule out jitter, so"
            " the correction can be biased."
        )
        warnings = [warn("pilot_targets", message)]
    else:
        warnings = []
    has_moderator = np.isfinite(dose_columns(subject.encoder).moderation.given.spread).any()
    if not has_moderator:
        message = (
            "A pilot's log does not show whom the new ranker favours, and no moderator does. If it favours the"
            " producers who respond most, the estimates can miss the whole effect."
        )
        warnings.append(warn("no_moderator", message))
    return warnings


def check(subject: Subject) -> Finding:
    if subject.delivery is None:
        return Finding(_without_feedback(subject))
    return Finding(_after_a_pilot(subject) if subject.design.pilot else [])
