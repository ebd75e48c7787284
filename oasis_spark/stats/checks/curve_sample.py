"""Whether much of the error of `dose` comes from fitting its feedback curve on only a sample of the edges."""

from oasis_spark.common.records import Record
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.checks.instruments import dose_fits
from oasis_spark.stats.effects.readout import Readout

WARNINGS = declare(
    Code(
        "curve_sample",
        Action.NOTE,
        meaning="The correction was fitted on a sample of the edges, and that causes over a quarter of its variance.",
        cure="To narrow the intervals, raise `estimate.curve_edges`.",
    ),
)


class FeedbackCurve(Record):
    share_of_edges: float  # the least share of an arm's edges that its curve was fitted on: 0 if there is no curve
    share_of_variance: float


def check_feedback_curve(readout: Readout, share_of_edges: float) -> tuple[FeedbackCurve, list[Notice]]:
    share = max((fit.curve_share for fit in dose_fits(readout).values()), default=0.0)
    found = FeedbackCurve(share_of_edges=share_of_edges, share_of_variance=share)
    if not (share > 0.25 and share_of_edges < 0.5):
        return found, []
    message = (
        f"The correction was fitted on a sample of the edges, which causes up to {share:.0%} of its variance. The"
        " intervals allow for that."
    )
    return found, [warn("curve_sample", message)]


def check(subject: Subject) -> Finding:
    curve, warnings = check_feedback_curve(subject.readout, subject.curve_sample_share)
    return Finding(warnings, {"feedback_curve": curve})
