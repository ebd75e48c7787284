"""Checks of whether the design covered the feed, and whether the ranker served it."""

import numpy as np

from oasis_spark.boosts.stats.consumers import Consumers
from oasis_spark.boosts.stats.delivery import PoolShares
from oasis_spark.boosts.stats.dose import dose_columns, observed_columns
from oasis_spark.boosts.stats.dose_checks import dose_fits
from oasis_spark.boosts.stats.subject import BoostSubject
from oasis_spark.common.arrays import Floats
from oasis_spark.common.limits import MANY_NEW_EDGES
from oasis_spark.common.records import Record
from oasis_spark.common.words import percent
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks import Finding
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.stats.newcomers import Newcomers
from oasis_spark.stats.readout import Readout
from oasis_spark.stats.specification import LEAST_MEMBERS
from oasis_spark.stats.variance import leave_one_out, z_scores

# ----------------------------------------------------------------------------------------------------------------------
# What a readout would have to assume for want of data. No test of the data can show whether these hold.


def _without_feedback(subject: BoostSubject) -> list[Notice]:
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


def _after_a_pilot(subject: BoostSubject) -> list[Notice]:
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


def review_assumptions(subject: BoostSubject) -> Finding:
    if subject.delivery is None:
        return Finding(_without_feedback(subject))
    return Finding(_after_a_pilot(subject) if subject.design.pilot else [])


# ----------------------------------------------------------------------------------------------------------------------
# How much of the feedback fell on pairs that the design did not know.


class NewFeedback(Record):
    share: float  # on pairs that the run in force did not have
    share_in_no_run: float
    observed: bool  # `dose` worked from the feedback itself, and not from the design's edges


def review_new_edges(subject: BoostSubject) -> Finding:
    delivery = subject.delivery
    if delivery is None:
        return Finding([], {"new_edges": None})
    observed = observed_columns(subject.encoder) is not None
    found = NewFeedback(share=delivery.new_share, share_in_no_run=delivery.unknown_share, observed=observed)
    if delivery.new_share <= MANY_NEW_EDGES or subject.design.steers_new_edges:
        return Finding([], {"new_edges": found})
    message = (
        f"About {delivery.new_share:.0%} of the feedback falls on pairs that the design did not know, and they were"
        " not steered. So the result rests more on the correction, and is noisier."
    )
    return Finding([warn("new_edges", message)], {"new_edges": found})


# ----------------------------------------------------------------------------------------------------------------------
# Whether the first run's log lacks the pairs that a treatment shows, as a log of only the items shown does.
#
# Consumers are random, so a log of every candidate misses about the same share of the feedback in each arm. A log that
# the control's scores have cut misses more of a treatment's.

_LEAST_EXCESS = 0.03  # of a treatment's feedback
_LACKING_Z = 3.0


declare(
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
    """Check that the log covers every arm's feed alike.

    `given` is what each arm's unboosted consumers gave each producer, and `unlogged` is its part on pairs that the log
    lacks.

    Both have the shape (producers, arms). Each arm's share is a ratio of sums, whose error is linearised by producer.
    """
    totals = given.sum(axis=0)
    if not totals.all():
        return []
    shares = unlogged.sum(axis=0) / totals
    deviations = (unlogged - shares * given) / totals
    excess, errors = shares - shares[0], np.linalg.norm(deviations - deviations[:, :1], axis=0)
    lacking = np.flatnonzero(excess > np.maximum(_LEAST_EXCESS, _LACKING_Z * errors))
    if not len(lacking):
        return []
    message = (
        f'Under arm "{arms[lacking[0]]}", {shares[lacking[0]]:.0%} of the feedback is on pairs that the first run\'s'
        f" log lacks, against {shares[0]:.0%} under the control. That is what a log of only the items shown would give."
        " The targets then miss much of what that ranker does, so the result rests on the correction."
    )
    return [warn("log_lacks_treatment", message)]


def review_log_cover(subject: BoostSubject) -> Finding:
    if subject.delivery is None or subject.design.pilot:  # in a pilot's log, each arm has cut its own consumers' rows
        return Finding([])
    return Finding(check_log_cover(subject.delivery.unlogged, subject.delivery.given, subject.spec.arms))


# ----------------------------------------------------------------------------------------------------------------------
# Whether the ranker served the boosts, as far as the feedback can tell.
#
# Of what a measured producer got from consumers who have the control's ranker, a share came from the pool. The design
# expects φ₁ if its boosts are served, and φ₀ if they are not. By least squares over producers, with HC3 errors:
#
#     share = a + b·φ₀ + slope·(φ₁ − φ₀) + error
#
# The slope is 0 if the boosts are ignored, and 1 if feedback follows them in proportion.

_LEAST_PRODUCERS = 30
_SERVED_SLOPE = 0.4  # the least to expect of a ranker that serves the boosts
_NEW_PAIRS = 0.75  # of that, for new pairs, whose φ₁ comes from the raw factor and so is too high
_NO_SLOPE = 0.1  # what the model's own faults can give, however many producers there are


declare(
    Code(
        "boosts_not_served",
        Action.WITHHOLD,
        meaning="The feedback shows no sign of the boosts, though there is enough of it.",
        cure="Check that the ranker loads the current run, spells ids as the design does, and multiplies scores"
        " before it sorts. Check too that the feedback is from the experiment's days.",
        page="serving.md#checking-the-ranker",
    ),
)


class BoostResponse(Record):
    producers: int
    slope: float
    std_error: float

    @property
    def shows_boosts(self) -> bool:
        return self.slope > max(2 * self.std_error, _NO_SLOPE)

    def shows_no_boosts(self, expected: float) -> bool:
        """Say whether there is no sign of a slope, and one of the expected size is ruled out."""
        no_sign = self.slope < max(2 * self.std_error, _NO_SLOPE * expected)
        return no_sign and self.slope + 3 * self.std_error < _SERVED_SLOPE * expected


class Serving(Record):
    """Each is None where too few producers had both a boost and feedback."""

    known_pairs: BoostResponse | None
    new_pairs: BoostResponse | None


def boost_response(shares: PoolShares) -> BoostResponse | None:
    push = shares.if_served - shares.if_ignored
    if np.sum(np.abs(push) > 1e-6) < _LEAST_PRODUCERS:
        return None
    x = np.column_stack([np.ones(len(push)), shares.if_ignored, push])
    solver = np.linalg.pinv(x, rcond=1e-9)
    coefficients, leverage = solver @ shares.observed, np.einsum("nc,cn->n", x, solver)
    residuals = (shares.observed - x @ coefficients) / np.maximum(1 - leverage, 1e-6)
    error = float(np.linalg.norm(solver[-1] * residuals))
    return BoostResponse(producers=len(push), slope=float(coefficients[-1]), std_error=error)


def check_serving(on_known: PoolShares, on_new: PoolShares | None, recurring: float) -> tuple[Serving, list[Notice]]:
    """Check that the feedback shows the boosts.

    `recurring` is the share of the known pairs' feedback that came while a run that had them was in force.
    """
    found = Serving(known_pairs=boost_response(on_known), new_pairs=boost_response(on_new) if on_new else None)
    checks = {"boosts/": (found.known_pairs, recurring), "producer_boosts/": (found.new_pairs, _NEW_PAIRS)}
    ignored = [table for table, (fit, expected) in checks.items() if fit and fit.shows_no_boosts(expected)]
    if not ignored:
        return found, []
    message = (
        f"The feedback shows no sign of the factors in {' or '.join(ignored)}, though there is enough of it to show"
        " them."
    )
    return found, [warn("boosts_not_served", message)]


def review_boosts(subject: BoostSubject) -> Finding:
    delivery = subject.delivery
    if delivery is None:
        return Finding([], {"serving": None})
    # Over several runs, a pair's feedback includes the days on which it was new and had no boost of its own.
    recurring = (1 - delivery.new_share) / (1 - delivery.unknown_share) if delivery.unknown_share < 1 else 1.0
    serving, warnings = check_serving(delivery.on_known, delivery.on_new, recurring)
    return Finding(warnings, {"serving": serving})


# ----------------------------------------------------------------------------------------------------------------------
# Whether a launch would move feedback to or from producers whom the readout does not analyse.
#
# Of what an arm's unboosted consumers gave to producers in arms, some share went to those who are not analysed.
# Consumers are random, so a difference between the arms' shares is the treatment's doing.

_MOVED_Z = 3.0
_LEAST_MOVE = 0.001  # of all feedback
_BESIDE_THE_ANALYSED = 0.2  # of the relative change in the analysed producers' feedback. A smaller move hardly matters


declare(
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
    """Check whether the arms differ in what they give to producers who are not analysed.

    The two sums of feedback have a row for each bucket of consumers, and a column for each arm.
    """
    if not to_others.any():
        return None, []
    shares = leave_one_out(to_others) / np.maximum(leave_one_out(to_all), 1e-300)
    moves = shares[:, 1:] - shares[:, :1]
    analysed = max((fit.observed.feedback_change for fit in dose_fits(readout).values() if fit.observed), default=0.0)
    large = np.abs(moves[0]) > max(_LEAST_MOVE, _BESIDE_THE_ANALYSED * analysed)
    moved = (1 + np.flatnonzero(large & (np.abs(z_scores(moves)[0]) > _MOVED_Z))).tolist()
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
    if found is None or not isinstance(found.design_sums, Consumers) or found.design_sums.by_level:
        return []
    if found.counts[:, PRODUCER_SIDE].sum() < LEAST_MEMBERS:
        return []
    message = (
        "Newcomers have responses, but none has any feedback. If the table of feedback leaves them out, the effects"
        " miss what a launch does to their exposure."
    )
    return [warn("new_producers", message)]


def review_new_producers(subject: BoostSubject) -> Finding:
    found, warnings = None, list[Notice]()
    if subject.to_left_out is not None:
        to_others, to_all = subject.to_left_out
        found, warnings = check_new_producers(to_others, to_all, subject.readout, subject.spec.arms)
    if subject.asks_for_newcomers:  # otherwise they may simply be members who have no edge
        warnings += _newcomers_without_feedback(subject.newcomers)
    return Finding(warnings, {"new_producers": found})
