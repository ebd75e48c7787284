"""Checks of `dose`, and a record of what it learnt."""

from collections.abc import Iterator
from itertools import combinations
from typing import Literal

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.boosts.stats.dose import LOW_F, Dose, DoseFit, dose_columns, observed_columns
from oasis_spark.boosts.stats.dose_logged import LoggedPositions, own_arms_moderators
from oasis_spark.boosts.stats.dose_observed import KindEstimate, ObservedFit
from oasis_spark.boosts.stats.doses import Doses
from oasis_spark.boosts.stats.first_round import ObservedColumns
from oasis_spark.boosts.stats.members import BoostedMembers
from oasis_spark.boosts.stats.moderators import Moderation
from oasis_spark.boosts.stats.received import ANY_TERM, LOG_TERM, differences, feedback_basis, moderated
from oasis_spark.boosts.stats.subject import BoostNames, BoostSubject
from oasis_spark.common.arrays import Flags, Floats
from oasis_spark.common.records import Record
from oasis_spark.errors import quoted, some
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks import Finding
from oasis_spark.stats.estimators import NETWORK, Classic, Fallback
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.stats.readout import Readout
from oasis_spark.stats.specification import Metric, Specification, Way
from oasis_spark.stats.sums import Encoder
from oasis_spark.stats.variance import jackknife_errors, jackknife_variance, z_scores

# ----------------------------------------------------------------------------------------------------------------------
# Whether the instruments of `dose` are strong enough, and the response curves that they gave.

_CURVE_QUANTILES = np.linspace(0.02, 0.98, 25)
_MEDIAN = len(_CURVE_QUANTILES) // 2


declare(
    Code(
        "weak_instruments",
        Action.WAIT,
        meaning="The experiment changed producers' exposure too little to learn what exposure does. The correction"
        " then overstates that, or could not be made at all.",
        cure="Use larger measured and shadow groups, a larger `compensation.jitter`, or `compensation.new_edges"
        " = true`.",
        of_producers=True,
    ),
)


class Instruments(Record):
    """One arm's two-stage fit."""

    first_stage_f: float | None
    curves: dict[str, list[float]]  # each plain metric's fitted response at `doses`, less that at the median dose
    # Absent where no curve was fitted:
    doses: list[float] = []  # noqa: RUF012
    curve_errors: dict[str, list[float]] = {}  # the standard error of each point of `curves`  # noqa: RUF012


def dose_fits(readout: Readout) -> dict[tuple[int, ...], DoseFit]:
    fits = {sides: by_name.get(Dose.name) for sides, by_name in readout.fits.items()}
    return {sides: fit for sides, fit in fits.items() if isinstance(fit, DoseFit)}


def _curve_terms(encoder: Encoder, sample: BoostedMembers, arm: int) -> tuple[Floats, Floats] | None:
    """Return the doses to draw an arm's curve at, and its terms there, for a producer whose moderators are average.

    On observed feedback all arms share one curve. It is drawn against the first kind, with the others in proportion.
    """
    columns = dose_columns(encoder)
    if isinstance(columns, ObservedColumns):
        totals = [kind.total[sample.side == PRODUCER_SIDE] for kind in sample.received]
        if not len(totals[0]):
            return None
        doses = np.quantile(totals[0], _CURVE_QUANTILES, method="nearest")
        average, terms = np.zeros((len(doses), columns.moderation.width)), []
        for total, reader in zip(totals, columns.readers, strict=True):
            terms.append(moderated(feedback_basis(doses * total.sum() / (totals[0].sum() or 1), reader.scale), average))
        return doses, np.hstack(terms)
    usual = Doses.of(sample).usual[sample.measured_producers(arm)]
    if not len(usual):
        return None
    doses = np.quantile(usual, _CURVE_QUANTILES)
    average = np.zeros((len(doses), len(LoggedPositions.of(encoder.positions).moderated_miss)))
    return doses, moderated(columns.bases[arm](doses), average)


def check_instruments(
    readout: Readout, encoder: Encoder, sample: BoostedMembers, spec: Specification
) -> tuple[dict[str, Instruments], list[Notice]]:
    found: dict[str, Instruments] = {}
    notices = []
    for sides, fit in dose_fits(readout).items():
        if isinstance(fit.means, Fallback):
            message = (
                f"The correction for exposure could not be learnt, because {fit.means.reason}. The estimator"
                f" {fit.means.estimator} takes its place, and can be badly biased where some producers are far larger"
                " than others."
            )
            notices.append(warn("weak_instruments", message))
        if PRODUCER_SIDE not in sides:
            continue
        metrics = [metric for metric in spec.metrics if spec.is_plain(metric) and spec.sides_of(metric) == sides]
        for arm, stages in enumerate(fit.by_arm):
            entry = found.setdefault(spec.arms[arm], Instruments(first_stage_f=stages.first_stage_f, curves={}))
            drawn = _curve_terms(encoder, sample, arm)
            if isinstance(fit.means, Fallback) or stages.first_stage_f is None or drawn is None:
                continue
            doses, terms = drawn
            curve = (terms - terms[_MEDIAN]) @ stages.coefficients * encoder.values.spread
            responses, errors = curve[0], jackknife_errors(curve).standard_error()
            found[spec.arms[arm]] = Instruments(
                first_stage_f=entry.first_stage_f,
                curves=entry.curves | {metric.name: responses[:, metric.column].tolist() for metric in metrics},
                doses=doses.tolist(),
                curve_errors=entry.curve_errors
                | {metric.name: errors[:, metric.column].tolist() for metric in metrics},
            )
    if low := [fit.low_first_stage for fit in dose_fits(readout).values() if fit.low_first_stage is not None]:
        message = (
            f"The boosts barely changed producers' feedback: their signal strength (the first-stage F) is"
            f" {min(low):.1f}, and should be {LOW_F:g} or more. So the correction may overstate what feedback does."
        )
        notices.append(warn("weak_instruments", message))
    return found, list(dict.fromkeys(notices))


def review_instruments(subject: BoostSubject) -> Finding:
    instruments, warnings = check_instruments(subject.readout, subject.encoder, subject.sample, subject.spec)
    return Finding(warnings, {"instruments": instruments})


# ----------------------------------------------------------------------------------------------------------------------
# What `dose` learnt of how producers answer to feedback, for the diagnostics and the report.

MORE_FEEDBACK = 0.1  # slopes are given for this much more


SIZE_NAME, TILT_PREFIX = "producer_size", "tilt of "


_BANDS = 5


class SlopesAlong(Record):
    """What MORE_FEEDBACK does to each plain metric, on average over the producers in each band of one moderator."""

    moderator: str
    values: list[float]  # each band's median. A tilt is given as a factor on the probability
    slopes: dict[str, list[float]]
    std_errors: dict[str, list[float]]


class ResponseModel(Record):
    form: Literal["logged_edges", "first_round", "final_feedback"]
    knows_whom_it_favours: bool  # there is a tilt, or a moderator of the user's
    loop_weights: dict[str, float]  # by metric, for the first round: how much of the measured change in supply counts
    kinds: dict[str, dict[str, float]]  # by metric, where there are several kinds of feedback: each one's share
    slopes: list[SlopesAlong]


def fitted_responses(readout: Readout, spec: Specification) -> Iterator[tuple[DoseFit, list[Metric]]]:
    """Yield each fit of a response that producers have, with its metrics."""
    for sides, fit in dose_fits(readout).items():
        if PRODUCER_SIDE in sides and not isinstance(fit.means, Fallback) and fit.by_arm[0].first_stage_f is not None:
            yield fit, [metric for metric in spec.metrics if spec.sides_of(metric) == sides]


def _marginal_terms(producers: BoostedMembers, encoder: Encoder) -> Floats:
    """Return how far each producer's terms move, for each unit of log feedback."""
    columns = dose_columns(encoder)
    if isinstance(columns, ObservedColumns):
        g = columns.moderation(producers.degree, producers.tilts, producers.moderators)
        pairs = zip(producers.received, columns.readers, strict=True)
        return np.hstack([moderated(differences(kind, each.scale, 1), g) for kind, each in pairs])
    usual = Doses.of(producers).usual
    by_arm = np.array([basis.change(usual, usual) for basis in columns.bases])
    return moderated(by_arm[producers.arm, np.arange(len(usual))], own_arms_moderators(producers, columns.moderation))


def _bands(values: Floats) -> list[Flags]:
    """Cut the values into fifths, or into a band for each value where there are no more than five."""
    known = values[~np.isnan(values)]
    ends = np.unique(known.round(9))
    if len(ends) > _BANDS:
        ends = np.unique(np.quantile(known.round(9), np.arange(1, _BANDS + 1) / _BANDS, method="inverted_cdf"))
    return [np.searchsorted(ends, values.round(9)) == k for k in range(len(ends))]


def _slopes(
    readout: Readout, encoder: Encoder, sample: BoostedMembers, spec: Specification, names: BoostNames
) -> list[SlopesAlong]:
    producers = sample[sample.side == PRODUCER_SIDE]
    moderators = [
        (SIZE_NAME, producers.degree),
        *((TILT_PREFIX + arm, np.exp(tilt)) for arm, tilt in zip(spec.arms[1:], producers.tilts.T, strict=False)),
        *zip(names.moderators, producers.moderators.T, strict=True),
    ]
    terms, found = _marginal_terms(producers, encoder) * np.log1p(MORE_FEEDBACK), []
    for name, values in moderators:
        bands, slopes, errors = _bands(values), {}, {}
        for fit, metrics in fitted_responses(readout, spec) if len(bands) > 1 else ():
            by_band = sum(
                np.array([terms[band & (producers.arm == arm)].sum(axis=0) / band.sum() for band in bands])
                @ curve.coefficients
                for arm, curve in enumerate(fit.by_arm)
            )
            by_band = np.asarray(by_band)
            error, spread = np.sqrt(jackknife_variance(by_band)), encoder.values.spread
            for metric in filter(spec.is_plain, metrics):
                slopes[metric.name] = (by_band[0] * spread)[:, metric.column].tolist()
                errors[metric.name] = (error * spread)[:, metric.column].tolist()
        if slopes:
            medians = [float(np.median(values[band])) for band in bands]
            found.append(SlopesAlong(moderator=name, values=medians, slopes=slopes, std_errors=errors))
    return found


def describe_response(
    readout: Readout, encoder: Encoder, sample: BoostedMembers, spec: Specification, names: BoostNames
) -> ResponseModel | None:
    """Describe the fitted response to feedback, or return None if none was fitted."""
    fits = list(fitted_responses(readout, spec))
    if not fits:
        return None
    observed = observed_columns(encoder)
    first_round = observed is not None and observed.steered
    weights, kinds = {}, {}
    for fit, metrics in fits:
        for metric in metrics:
            if found := fit.observed:
                shares = found.shares[0, :, metric.column]
                weights[metric.name] = float(shares @ [kind.loop_weight[metric.column] for kind in found.kinds])
                kinds[metric.name] = dict(zip(names.kinds, shares.tolist(), strict=True))
    return ResponseModel(
        form="first_round" if first_round else "final_feedback" if observed else "logged_edges",
        knows_whom_it_favours=bool(sample.tilts.shape[1] or names.moderators),
        loop_weights=weights if first_round else {},
        kinds=kinds if len(names.kinds) > 1 else {},
        slopes=_slopes(readout, encoder, sample, spec, names),
    )


def review_response_model(subject: BoostSubject) -> Finding:
    found = describe_response(subject.readout, subject.encoder, subject.sample, subject.spec, subject.names)
    return Finding([], {"response": found})


# ----------------------------------------------------------------------------------------------------------------------
# Signs that `dose` is wrong about how producers answer to feedback.

_MISFIT_ALARM = 0.002  # over all contrasts and metrics
_LARGE_MISFIT = 0.25  # of the effect. In a huge experiment every model has some misfit that is beyond chance
_DISAGREEING_Z = 2.0
_LARGE_SHARE = 0.2  # of the mixture. It may be real, or due to a hidden quality that one kind reveals
_LARGE_DISAGREEMENT = 0.5  # of the effect


declare(
    Code(
        "curve_does_not_fit",
        Action.WITHHOLD,
        meaning="The correction predicts how producers respond to feedback, and the experiment contradicts it.",
        cure="Try `estimate.moderators` and `feedback.values`, and see whether `unadjusted` points the same way.",
        page="producers.md#producers-differ",
    ),
    Code(
        "feedback_kinds_disagree",
        Action.WITHHOLD,
        meaning="The effect depends on which kind of feedback producers answer to, and the data cannot tell.",
        cure="Read out with each kind alone in `feedback.values`, and launch only if all are acceptable.",
        page="producers.md#several-kinds-of-feedback",
    ),
)


def _largest_effects(fit: DoseFit) -> Floats:
    assert not isinstance(fit.means, Fallback)
    return np.abs(fit.means.value[1:] - fit.means.value[0]).max(axis=0)


def _listed(metrics: list[Metric], columns: Flags) -> list[str]:
    return [metric.name for metric in metrics if columns[metric.columns].any()]


def check_fit(readout: Readout, spec: Specification) -> list[Notice]:
    """Warn where the fitted response contradicts the experiment.

    A response of the right shape leaves nothing that a randomised contrast can explain.
    """
    failed = []
    for fit, metrics in fitted_responses(readout, spec):
        curves = fit.by_arm[:1] if fit.observed else fit.by_arm
        if not (parts := [curve.misfits for curve in curves if curve.misfits is not None and curve.misfits.size]):
            continue
        misfits = np.concatenate(parts, axis=1)
        critical = scipy.stats.norm.isf(_MISFIT_ALARM / 2 / (misfits.shape[1] * len(spec.metrics)))
        clear, large = (
            np.abs(z_scores(misfits)[0]) > critical,
            np.abs(misfits[0]) > _LARGE_MISFIT * _largest_effects(fit),
        )
        failed += _listed(metrics, (clear & large).any(axis=0))
    if not failed:
        return []
    message = (
        f"The fitted response to feedback does not explain what the experiment's own boosts did to {quoted(failed)}."
        " So the correction may be biased, by more than the interval shows. Producers may differ in a way that it"
        " does not know of, or respond to another kind of feedback."
    )
    return [warn("curve_does_not_fit", message, failed)]


def check_kinds(readout: Readout, spec: Specification, kinds: list[str]) -> list[Notice]:
    """Warn where two kinds of feedback give clearly different effects, and the data single out neither."""
    notices = []
    for fit, metrics in fitted_responses(readout, spec):
        if (found := fit.observed) is None:
            continue
        for one, other in combinations(range(len(found.kinds)), 2):
            apart = found.kinds[one].means - found.kinds[other].means
            apart = apart[:, 1:] - apart[:, :1]
            large = np.abs(apart[0]) > _LARGE_DISAGREEMENT * _largest_effects(fit)
            disagree = (large & (np.abs(z_scores(apart)[0]) > _DISAGREEING_Z)).any(axis=0)
            shared = found.shares[0, [one, other]].min(axis=0) > _LARGE_SHARE
            if names := _listed(metrics, disagree & (shared | found.may_be_alone[[one, other]].all(axis=0))):
                message = (
                    f'The effect on {quoted(names)} depends on whether producers answer to "{kinds[one]}" or to'
                    f' "{kinds[other]}", and the data cannot tell which.'
                )
                notices.append(warn("feedback_kinds_disagree", message, names))
    return notices


def _constant_moderators(moderation: Moderation, names: list[str]) -> list[Notice]:
    constant = [f'"{name}"' for name, spread in zip(names, moderation.given.spread, strict=True) if np.isinf(spread)]
    if not constant:
        return []
    message = f"As a moderator, {some(constant)} does nothing, since every producer who has a value has the same one."
    return [warn("traits_unused", message)]


def review_response(subject: BoostSubject) -> Finding:
    readout, spec, names = subject.readout, subject.spec, subject.names
    constant = _constant_moderators(dose_columns(subject.encoder).moderation, names.moderators)
    return Finding(check_fit(readout, spec) + check_kinds(readout, spec, names.kinds) + constant)


# ----------------------------------------------------------------------------------------------------------------------
# Whether a launch would change what producers supply. Consumers' effects then leave out what that does to them.

_LIKELY_Z, _RISING_Z, _CLEAR_Z = 2.0, 2.5, 3.0
_LIKELY_P, _CLEAR_P = 0.05, 0.001
# The reading of supply has slight errors of its own, which a huge experiment would show:
_LEAST_LOOP, _LEAST_CHANGE = 0.05, 0.001


def _changes_supply(kind: KindEstimate, fit: ObservedFit) -> bool:
    """Say whether a launch would change supply.

    Either supply rises with feedback and a launch would move feedback, or the change in supply shows by itself.
    """
    slope, error = kind.response.loop_slope, np.sqrt(kind.response.loop_variance)
    if slope > max(_RISING_Z * error, _LEAST_LOOP) and fit.feedback_z > _CLEAR_Z:
        return True
    least = max(_LEAST_LOOP * fit.feedback_change, _LEAST_CHANGE)
    return any(abs(change) > max(_CLEAR_Z * error, least) for change, error in kind.supply_changes)


def _ways(kinds: list[KindEstimate], treatments: int) -> list[Way]:
    """Say, for each treatment, which way supply would go. Every kind of feedback that shows a way must agree."""
    parts = np.array([kind.supply_changes for kind in kinds if kind.supply_changes]).reshape(-1, 2, treatments, 2)
    changes, errors = parts[..., 0].sum(axis=1), np.linalg.norm(parts[..., 1], axis=1)
    rises, falls = ((sign * changes > _LIKELY_Z * errors).any(axis=0) for sign in (1, -1))
    return ["unclear" if up == down else "rises" if up else "falls" for up, down in zip(rises, falls, strict=True)]


def _is_consumers(metric: Metric, subject: BoostSubject) -> bool:
    """Say whether members have this metric as consumers.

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


def review_supply(subject: BoostSubject) -> Finding:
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


# ----------------------------------------------------------------------------------------------------------------------
# Whether much of the error of `dose` comes from fitting its feedback curve on only a sample of the edges.

declare(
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


def review_curve_sample(subject: BoostSubject) -> Finding:
    curve, warnings = check_feedback_curve(subject.readout, subject.curve_sample_share)
    return Finding(warnings, {"feedback_curve": curve})
