"""Placement's checks of a readout: that the ranker merged, and that rivals would not undo the result."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from oasis_spark.common.arrays import Floats
from oasis_spark.common.records import Record
from oasis_spark.common.words import percent
from oasis_spark.errors import quoted
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.placement.estimator import AUDIENCE, shadows_differ
from oasis_spark.placement.feedback_tasks import FeedbackSums
from oasis_spark.readout.served import mistakes_warning
from oasis_spark.stats.checks import ALARM, Finding, Subject
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.stats.specification import LEAST_MEMBERS
from oasis_spark.stats.sums import CONSTANT, column_totals
from oasis_spark.stats.variance import jackknife_variance, leave_one_out, z_scores

# ----------------------------------------------------------------------------------------------------------------------
# What the ranker's own log showed.

_LEAST_MERGED = 10  # requests whose list the merge changed
_LEAST_UNCHANGED = 100  # requests, to show that the rankers agree and so that the merge can change nothing
MOST_FALLBACKS = 0.5


class Requests(Record):
    """What became of a sample of requests. The first four count the pool's."""

    merged: int = 0  # they got the merge, and that was not the control's list
    unchanged: int = 0  # the merge would have given the control's list anyway
    fell_back: int = 0  # they got the control's list, where the merge would have given another
    timed_out: int = 0  # they got the control's list, and a treatment gave none
    in_treatments: int = 0  # they rightly got a treatment's own list
    in_control: int = 0
    disagreeing: int = 0
    unlisted: int = 0  # of all these, those whose consumer the given groups lack

    @property
    def in_pool(self) -> int:
        return self.merged + self.unchanged + self.fell_back + self.timed_out

    @property
    def total(self) -> int:
        return self.in_pool + self.in_treatments + self.in_control + self.disagreeing

    @property
    def carrying(self) -> int:
        """Count those that differ from the plain control, or that are wrong."""
        return self.merged + self.in_treatments + self.disagreeing

    @property
    def fallback(self) -> tuple[float, float]:
        """Return the share of the pool's requests that got the plain control, and its standard error.

        Where both lists were logged, a fallback shows only in the requests that the merge would have changed.
        """
        pool, decisive = max(self.in_pool, 1), max(self.merged + self.fell_back, 1)
        in_time, merged = 1 - self.timed_out / pool, 1 - self.fell_back / decisive
        variance = merged**2 * in_time * (1 - in_time) / pool + in_time**2 * merged * (1 - merged) / decisive
        return 1 - in_time * merged, math.sqrt(variance)

    @property
    def shows_the_merge(self) -> bool:
        never_matters = self.unchanged >= _LEAST_UNCHANGED and not self.fell_back and not self.disagreeing
        return (self.merged >= _LEAST_MERGED or never_matters) and self.fallback[0] <= MOST_FALLBACKS


@dataclass(frozen=True, kw_only=True)
class PlacementSubject(Subject):
    """A readout, with what the ranker's log and the feedback showed. The Spark job and a rehearsal each build one."""

    requests: Requests | None
    mistakes: list[str]  # the codes of those that the ranker's log shows
    feedback: FeedbackSums | None
    kinds: list[str]  # of feedback
    # Of the requests of those whom `feedback` counts as the pool. None if the feedback may be of other days too.
    merged_share: float | None


# ----------------------------------------------------------------------------------------------------------------------
# Whether the ranker merged. One that never did would look like a treatment with no effect on producers.

declare(
    Code(
        "serving_unchecked",
        Action.WITHHOLD,
        meaning="Nothing shows that the ranker served a placement. One that never merged would look like no effect.",
        cure="Pass a sample of the ranker's log as `--served`, with a few thousand whole requests from all consumers.",
        page="placement.md#check-the-ranker",
    ),
    Code(
        "few_shadows_in_segment",
        Action.CORRECT,
        meaning="A level of a segment has too few shadow members for placement, so it gets no total effect.",
        cure="Use fewer levels, or larger shadow shares.",
    ),
    Code(
        "ranker_fell_back",
        Action.CORRECT,
        meaning="Some of the pool's requests got the plain control, so the effect was scaled up by that much more.",
        cure="That is right if such requests are like the others. Have the second ranker answer in time more often.",
        page="placement.md#when-a-ranker-times-out",
    ),
)


class Serving(Record):
    shown_by: str | None  # "served", "feedback", or None if nothing shows the merge at work
    requests: Requests | None
    fallback_share: float | None


def feedback_shows_the_merge(signs: Floats, own_feeds_matter: bool) -> bool:
    """Say whether a treatment's measured producers clearly fared otherwise in the pool than producers like them.

    Without the merge they could not. Where a member's own feed matters, only the arm's shadow members are like them.
    """
    sums = leave_one_out(signs)
    measured = sums[:, MEASURED][:, 1:]
    others = sums[:, SHADOW][:, 1:] if own_feeds_matter else (sums[:, :1] + sums[:, SHADOW].sum(axis=1, keepdims=True))
    if min(measured[..., 0].min(), others[..., 0].min()) < LEAST_MEMBERS:
        return False
    z = z_scores(measured[..., 1:] / measured[..., :1] - others[..., 1:] / others[..., :1])[0]
    buckets = np.count_nonzero(signs[:, MEASURED, 0], axis=0).min()
    return bool(2 * scipy.stats.t.sf(np.abs(z).max(), max(buckets - 1, 1)) * z.size < ALARM)


def _of_the_log(requests: Requests, mistakes: list[str]) -> list[Notice]:
    warnings = []
    if mistakes:
        finding = f"{requests.disagreeing:,} of {requests.total:,} logged requests disagree"
        is_grave = bool({"unfair_coin", "layer_ignored", "id_spelling", "unknown_ids"} & set(mistakes))
        warnings.append(mistakes_warning(finding, mistakes, requests.carrying, requests.disagreeing, is_grave))
    if requests.shows_the_merge and requests.fallback[0]:
        message = f"In the ranker's log, {percent(requests.fallback[0])} of the pool's requests got the plain control."
        warnings.append(warn("ranker_fell_back", message))
    return warnings


def review_serving(subject: PlacementSubject) -> Finding:
    requests, feedback, shown_by = subject.requests, subject.feedback, None
    own_feeds_matter = shadows_differ(subject.encoder.sides > 1, subject.spec.clustered)
    if requests and requests.shows_the_merge:
        shown_by = "served"
    elif feedback and feedback_shows_the_merge(feedback.signs, own_feeds_matter):
        shown_by = "feedback"
    warnings = _of_the_log(requests, subject.mistakes) if requests else []
    if shown_by is None:
        of_log = f"Only {requests.merged:,} logged requests show the merge" if requests else "No log was given"
        of_feedback = "the feedback does not show it" if feedback else "there is no table of feedback"
        warnings.append(warn("serving_unchecked", f"{of_log}, and {of_feedback}."))
    share = requests.fallback[0] if requests and requests.in_pool else None
    return Finding(warnings, {"serving": Serving(shown_by=shown_by, requests=requests, fallback_share=share)})


# ----------------------------------------------------------------------------------------------------------------------
# Whether the two sides agree. At a launch, producers get just what consumers give, so the two lifts must be the same.
#
#     producers' lift   (what the pool gave arm r's measured producers, over the control's, − 1) / the share merged
#     consumers' lift   what arm r's consumers gave, over the control's, − 1
#
# Each total is divided by its group's share. The two differ where measured producers answer by supplying more, and win
# attention from rivals who would have done the same at a launch. The variance of the gap is a jackknife's over the
# producers' buckets, plus that of the consumers' lift over theirs.

_SIDES_ALARM = 0.01
_LEAST_GAP = 0.01  # in the worlds that we tried, a gap came with two to five times as much bias
_BUCKETS_PER_COLUMN = 30

declare(
    Code(
        "sides_disagree",
        Action.WITHHOLD,
        meaning="The lift in feedback that producers get clearly differs from the lift in what consumers give. At a"
        " launch the two must be the same, so the effect on producers is not a launch's.",
        cure="Measured producers changed what they supply, while their rivals did not. To learn what a launch does,"
        " test whole markets or clusters, or keep a holdout after it.",
        page="placement.md#rivals",
        of_producers=True,
    )
)


class Sides(Record):
    """The lifts in one kind of feedback, in one treatment."""

    kind: str
    arm: str
    producers: float
    consumers: float
    std_error: float  # of their difference


def _lifts(totals: Floats, shares: Floats) -> Floats:
    """Return each treatment's lift, from totals of shape (samples, arms, kinds)."""
    rates = totals / shares[:, None]
    return np.asarray(rates[:, 1:] / rates[:, :1] - 1)


def _without_chance(totals: Floats, subject: Subject, side: int, groups: tuple[slice, ...]) -> Floats:
    """Total some groups' feedback on the jackknife's samples, less what the luck of the draw explains.

    Feedback is very uneven, so a group with a few more large members has much more of it. Each arm's totals by bucket
    are regressed on their numbers of members, audiences and features, and moved to those of all groups together.
    """
    positions, shares = subject.encoder.positions, subject.shares
    columns = np.r_[CONSTANT, positions.declared[AUDIENCE], positions.features]
    columns = columns[: np.count_nonzero(totals.any(axis=2), axis=0).min() // _BUCKETS_PER_COLUMN]
    by_cell = np.zeros((len(totals), len(shares), len(columns)))
    by_cell[subject.sums.buckets] = column_totals(subject.sums.cross[:, side])[..., columns]
    known, own_shares = (np.sum([each[:, group] for group in groups], axis=0) for each in (by_cell, shares[None]))
    fair = by_cell.sum(axis=1, keepdims=True) * own_shares[..., None] / shares.sum()
    x, y = known - known.mean(axis=0), totals - totals.mean(axis=0)
    xx, xy = (leave_one_out(x[..., :, None] * each[..., None, :]) for each in (x, y))
    slopes = np.linalg.pinv(xx, rcond=1e-10, hermitian=True) @ xy if len(columns) else xy
    return np.asarray(leave_one_out(totals) - np.einsum("nax,naxk->nak", leave_one_out(known - fair), slopes))


def compare_sides(subject: PlacementSubject) -> list[Sides]:
    """Return the lifts of each treatment and kind for which both sides have enough feedback."""
    sums, shares = subject.feedback, subject.shares
    if sums is None or subject.merged_share is None:
        return []
    got = sums.from_pool[:, MEASURED]
    with np.errstate(invalid="ignore", divide="ignore"):
        producers = _lifts(_without_chance(got, subject, PRODUCER_SIDE, (MEASURED,)), shares[MEASURED])
        producers /= subject.merged_share
        gave = _without_chance(sums.given[1], subject, subject.encoder.sides - 1, (MEASURED, SHADOW))
        by_producer, by_consumer = (
            _lifts(each, shares[MEASURED] + shares[SHADOW]) for each in (leave_one_out(sums.given[0]), gave)
        )
        errors = np.sqrt(jackknife_variance(producers - by_producer) + jackknife_variance(by_consumer))
    buckets = np.minimum(np.count_nonzero(got, axis=0), np.count_nonzero(sums.given[1], axis=0))
    return [
        Sides(kind=kind, arm=arm, producers=producers[0, r, k], consumers=by_consumer[0, r, k], std_error=errors[r, k])
        for r, arm in enumerate(subject.spec.arms[1:])
        for k, kind in enumerate(subject.kinds)
        if min(buckets[0, k], buckets[r + 1, k]) >= LEAST_MEMBERS
    ]


def review_sides(subject: PlacementSubject) -> Finding:
    compared = compare_sides(subject)
    critical = scipy.stats.norm.isf(_SIDES_ALARM / 2 / max(len(compared), 1))
    apart = [
        each for each in compared if abs(each.producers - each.consumers) > max(critical * each.std_error, _LEAST_GAP)
    ]
    if not apart:
        return Finding([], {"sides": compared})
    first, spec = apart[0], subject.spec
    message = (
        f'In arm "{first.arm}", measured producers\' feedback ("{first.kind}") changed by'
        f" {percent(first.producers, True)}, and what consumers gave by {percent(first.consumers, True)}."
    )
    warnings = [warn("sides_disagree", message)]
    if of_consumers := [metric.name for metric in spec.metrics if PRODUCER_SIDE not in spec.sides_of(metric)]:
        direct = (
            f"Producers changed what they supply, so the effects on {quoted(of_consumers)} are only the direct ones."
        )
        warnings.append(warn("supply_changes", direct, of_consumers))
    supply = dict.fromkeys((each.arm for each in apart), "unclear")
    return Finding(warnings, {"sides": compared, "supply": supply})
