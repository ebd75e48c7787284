"""`dose` on observed feedback: from the fit for each kind of feedback to each arm's mean."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from oasis_spark.boosts.stats.consumers import Consumers, two_way_clustered
from oasis_spark.boosts.stats.doses import MEMBERS_PER_FEATURE, misfits
from oasis_spark.boosts.stats.first_round import ObservedColumns, ObservedPositions, Regression, Response, fit_response
from oasis_spark.boosts.stats.moderators import Moderation
from oasis_spark.boosts.stats.received import LOG_TERM
from oasis_spark.boosts.stats.regression import independent, solve
from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.stats.estimators import Aggregates
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.stats.sums import block, member_counts
from oasis_spark.stats.variance import Means, jackknife, jackknife_variance, leave_one_out, z_scores

# ----------------------------------------------------------------------------------------------------------------------
# Which kind of feedback a response answers to.
#
# The instruments move every kind together, so they cannot tell the kinds apart. The chance in who likes what can. Each
# kind's estimate gets the share that it has of the slopes in
#
#     Y = Σ_kinds slope·log(1 + feedback) + controls + error
#
# by least squares, with all the slopes of one sign. If the response answers to several kinds in such a sum, each kind's
# own estimate credits it with all the slopes, and that mixture is the right one.

_CLEAR_Z = 2.5


@dataclass(frozen=True)
class Mixture:
    shares: Floats  # (samples, kinds, values)
    may_be_alone: Flags  # (kinds, values): beside this kind, no other has a clear slope


def mix_kinds(regression: Regression) -> Mixture:
    gram, positions = regression.gram, regression.positions
    kinds, samples, values = len(positions.endog), len(gram), len(positions.values)
    logs = np.zeros((kinds, positions.regressors))  # each kind's log feedback, as a sum of columns
    for kind in range(kinds):
        logs[kind, np.r_[positions.endog[kind, LOG_TERM], positions.supply[kind, : LOG_TERM + 1]]] = 1
    xx, xy = logs @ gram[..., : positions.regressors] @ logs.T, logs @ gram[..., positions.values]
    present = np.diag(xx[0]) > 1e-12 * regression.members

    # There are few kinds, so the best fit with slopes of one sign is found by trying every subset.
    best, best_fit = (
        np.ones((samples, kinds, values)) * (present | ~present.any())[:, None],
        np.zeros((samples, values)),
    )
    may_be_alone = np.repeat(present[:, None], values, axis=1)
    for size in range(1, kinds + 1):
        for subset in map(np.array, combinations(np.flatnonzero(present), size)):
            if len(independent(xx[0], subset, 0.0)) < size:
                continue
            slopes = np.zeros_like(best)
            slopes[:, subset] = solve(xx[:, subset[:, None], subset], xy[:, subset])
            fit = np.sum(slopes * xy, axis=1)
            better = (fit > best_fit * (1 + 1e-9)) & ((slopes >= 0).all(axis=1) | (slopes <= 0).all(axis=1))
            best, best_fit = np.where(better[:, None], slopes, best), np.where(better, fit, best_fit)
            if size == 2:
                may_be_alone[subset[::-1]] &= np.abs(z_scores(slopes)[0, subset]) < _CLEAR_Z
    return Mixture(np.abs(best / best.sum(axis=1, keepdims=True)), may_be_alone)


# ----------------------------------------------------------------------------------------------------------------------
# dose on observed feedback, for when the design's edges or scores do not show where the feedback falls.
#
# `first_round` gives the slopes β of the response Y on the first round X. With T for a member's features, let
#
#     adjusted_r(Y) = mean(Y | r) − (mean(T | r) − mean(T | all arms))·λ        λ from Y = a_arm + T·λ + error
#
# Each arm's members are moved from the first round that they had to the one that a launch would give everyone:
#
#     (1)  μ_r = adjusted_r(Y − X·β) + mean(X + shift_r | all arms)·β
#
# In a cluster design a member speaks only for its own arm, and μ_r = adjusted_r(Y) + mean(shift_r | r)·β.
#
# Where Y is largely a function of the feedback itself, such as whether there was any, most of the noise of (1) is in
# two changes in S = G·γ, the part of Y that goes with supply. Both are 0 unless producers change their behaviour:
#
#     loop_r = mean(shift_r | all arms)·κ·γ                          what a launch's feedback does to supply
#     own_r  = adjusted_r(S − X·κ·γ) − mean(S − X·κ·γ | all arms)    what being in arm r does to it
#
# So each is kept as far as the data can show it. Let z be each one's difference from the control's, in standard errors,
# and σ the standard error of one slope of log supply on the first round. A loop with a slope of 0.2 is plausible:
#
#     (2)  μ_r − loop_r / (1 + e) − own_r / (1 + e / 4 + z_own² / 4),    where e = (0.2 / σ)² + z_loop² / 3
#
# What is dropped is thus at most one of its own standard errors, and nothing in a large experiment. With several
# kinds of feedback, `kinds` mixes their estimates.
#
# The variance is `consumers.two_way_clustered`. Its jackknife over producers refits everything but the first stage.
# That includes the weights of (2) and the mixture, so the interval allows for what the data chose.

_PLAUSIBLE_LOOP = 0.2
_LOOP_DOUBT, _OWN_DOUBT = 3.0, 4.0  # the z² at which half of each would be kept, on that evidence alone


@dataclass(frozen=True)
class Side:
    """One side of the graph. Each array's first axis runs over the jackknife's samples."""

    positions: ObservedPositions
    counts: Floats  # (samples, arms)
    means: Floats  # (samples, arms, columns)
    everyone: Floats  # (samples, 1, columns)
    adjusted: Floats  # (samples, arms, columns but the shifts): adjusted_r
    within: Floats  # cross products about each arm's means

    @classmethod
    def of(cls, data: Aggregates, side: int, positions: ObservedPositions) -> "Side":
        totals = leave_one_out(data.sums.by_bucket["observed_totals"][:, side])
        counts, width = totals[..., :1], positions.width
        means, everyone = totals / counts, totals.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
        between = totals[..., : positions.regressors].swapaxes(1, 2) @ means[..., :width]
        within = leave_one_out(data.sums.by_bucket["observed_cross"][:, side]) - between
        members = counts[0].sum()
        adjusted = means[..., :width]
        features = independent(within[0], positions.features, 1e-12 * members)[: int(members // MEMBERS_PER_FEATURE)]
        if len(features):
            adjusted = adjusted - (means - everyone)[..., features] @ solve(
                block(within, features, features), within[:, features]
            )
        return cls(positions, counts[..., 0], means, everyone, adjusted, within)

    def excess(self, columns: Ints) -> Floats:
        """Return adjusted_r of these columns, less their mean over all arms."""
        return self.adjusted[..., columns] - self.everyone[..., columns]

    def launch_shifts(self, clustered: bool) -> Floats:
        """Return the mean of shift_r over the members who speak for arm r, with shape (samples, arms, kinds, terms)."""
        shifts = self.positions.shifts
        return (
            self.means[:, np.arange(len(shifts))[:, None, None], shifts] if clustered else self.everyone[:, 0, shifts]
        )


@dataclass(frozen=True)
class KindEstimate:
    """The estimate as if producers answered to this kind of feedback alone."""

    response: Response
    means: Floats  # (samples, arms, values): equation (2)
    slopes: Floats  # (samples, terms, values): β, less the share of κ·γ that (2) drops
    loop_weight: Floats  # (values,): the share of loop_r that (2) keeps
    supply_changes: list[tuple[float, float]]  # loop_r and own_r of log supply, less the control's, with their errors


@dataclass(frozen=True)
class ObservedFit:
    """What the producers' side found, beyond the means."""

    kinds: list[KindEstimate]
    shares: Floats  # (samples, kinds, values)
    may_be_alone: Flags  # (kinds, values). See `kinds.Mixture`
    misfits: Floats  # of `doses.misfits`
    feedback_change: float = 0.0  # the largest that a launch would make to the mean of log(1 + feedback)
    feedback_z: float = 0.0  # how clearly it would make one. Near 0, the slopes hardly matter

    @property
    def slopes(self) -> Floats:
        """Return the slopes of the mixture, with shape (samples, kinds × terms, values)."""
        return np.concatenate([kind.slopes * self.shares[:, [k]] for k, kind in enumerate(self.kinds)], axis=1)

    @property
    def first_stage_f(self) -> float | None:
        """Return the least first-stage F of any kind of feedback."""
        found = [kind.response.first_stage_f for kind in self.kinds]
        return min((each for each in found if each is not None), default=None)


def _squared_z(by_arm: Floats) -> Floats:
    """Return the squared z of each treatment's difference from the control, averaged over the treatments.

    The shape is (samples, 1, columns).
    """
    return np.mean(z_scores(by_arm[:, 1:] - by_arm[:, :1]) ** 2, axis=1, keepdims=True)


def _share_kept(evidence: Floats) -> Floats:
    """Return e / (1 + e) on each of the jackknife's samples, which move it three quarters as far as their own e would.

    The weight is so curved in z that its full derivative overstates the variance by two fifths, where there is nothing
    to keep. Three quarters of it is right there, and understates that part's error by at most a tenth elsewhere.
    """
    weight = evidence / (1 + evidence)
    return 0.75 * weight + 0.25 * weight[:1]


def _log_supply_changes(by_arm: Floats) -> list[tuple[float, float]]:
    changes = (by_arm[:, 1:] - by_arm[:, :1])[..., LOG_TERM]
    return list(zip(changes[0].tolist(), np.sqrt(jackknife_variance(changes)).tolist(), strict=True))


def _one_kind(side: Side, response: Response, kind: int, clustered: bool) -> KindEstimate:
    """Work out equations (1) and (2) for one kind of feedback. Each array has the shape (samples, arms, columns)."""
    positions, beta, kappa, gamma = side.positions, response.slopes, response.supply_slopes, response.gamma
    shifts = side.launch_shifts(clustered)[:, :, kind]
    adjusted_y = side.adjusted[..., positions.values]
    # In a cluster design, how far an arm's members are from everyone is part of the effect, and stays.
    x_excess, g_excess = (
        np.zeros_like(excess) if clustered else excess
        for excess in (side.excess(positions.endog[kind]), side.excess(positions.plain_supply[kind]))
    )
    means = adjusted_y + (shifts - x_excess) @ beta  # (1)

    # loop_r and own_r for each term of G. Times γ, they are in the response's units.
    loop, own = shifts @ kappa, g_excess - x_excess @ kappa
    e = _PLAUSIBLE_LOOP**2 / max(response.loop_variance, 1e-12) + _squared_z(loop @ gamma) / _LOOP_DOUBT
    loop_kept, own_kept = _share_kept(e), _share_kept((e + _squared_z(own @ gamma)) / _OWN_DOUBT)
    return KindEstimate(
        response=response,
        means=means - (1 - loop_kept) * (loop @ gamma) - (1 - own_kept) * (own @ gamma),  # (2)
        slopes=beta - (1 - loop_kept) * (kappa @ gamma),
        loop_weight=loop_kept[0, 0],
        supply_changes=[*_log_supply_changes(loop), *_log_supply_changes(own)] if loop.size else [],
    )


def _misfits(regression: Regression, kinds: list[KindEstimate], shares: Floats) -> Floats:
    gram, positions = regression.gram, regression.positions
    contrasts = regression.distinct(np.r_[positions.plain_instruments, positions.contrasts])
    left = block(gram, contrasts, positions.values)
    for k, kind in enumerate(kinds):
        left = left - block(gram, contrasts, positions.endog[k]) @ kind.response.slopes * shares[:, [k]]
    return misfits(gram, contrasts, left, regression.members)


def _with_consumers_error(means: Means, data: Aggregates, slopes: Floats, members: float) -> Means:
    """Add the consumers' part to the error.

    `members` is how many the means are over, of whom only the producers have a shift.
    """
    assert isinstance(data.design_sums, Consumers)
    cells = member_counts(data.sums.cross[:, PRODUCER_SIDE]).sum(axis=0)
    by_arm = cells[MEASURED] + cells[SHADOW]
    averaged_over = by_arm if data.spec.clustered else np.full(len(by_arm), by_arm.sum())
    return two_way_clustered(means, data.design_sums, data.sums.buckets, slopes, by_arm.sum() / members / averaged_over)


def _feedback_change(data: Aggregates, side: Side) -> tuple[float, float]:
    """Return the largest change that a treatment would make to any kind's mean log feedback, and the largest |z| of
    one.
    """
    shifts = side.launch_shifts(data.spec.clustered)
    kinds, terms = shifts.shape[2:]
    means = jackknife(shifts[..., LOG_TERM], np.empty((0, 0)))
    means = _with_consumers_error(means, data, np.eye(kinds * terms)[:, LOG_TERM::terms], side.counts[0].sum())
    changes = np.abs(means.value[1:] - means.value[0])
    errors = (means.errors[1:] - means.errors[:1]).standard_error()
    return float(changes.max()), float(np.max(np.where(changes > 0, changes / errors, 0.0)))


def _producers(data: Aggregates, side: Side, moderation: Moderation) -> tuple[Floats, ObservedFit]:
    regression, kinds = Regression.of(side.within, float(side.counts[0].sum()), side.positions), []
    for kind in range(len(side.positions.endog)):
        response = fit_response(regression, kind, moderation.penalty)
        kinds.append(_one_kind(side, response, kind, data.spec.clustered))
    mixture = mix_kinds(regression)
    shares = mixture.shares
    means = np.sum([kind.means * shares[:, [k]] for k, kind in enumerate(kinds)], axis=0)
    left = _misfits(regression, kinds, shares)
    return means, ObservedFit(kinds, shares, mixture.may_be_alone, left, *_feedback_change(data, side))


def estimate(data: Aggregates, columns: ObservedColumns) -> tuple[Means, ObservedFit | None]:
    """Estimate each arm's means.

    A bipartite graph's sides are weighted by their sizes. Its consumers are only adjusted for their features.
    """
    fit, totals, sizes = None, [], []
    with np.errstate(invalid="ignore", divide="ignore"):
        for number in data.sides:
            side = Side.of(data, number, columns.positions)
            by_arm = side.adjusted[..., side.positions.values]
            if number == PRODUCER_SIDE:
                by_arm, fit = _producers(data, side, columns.moderation)
            sizes.append(side.counts.sum(axis=1)[:, None, None])
            totals.append(by_arm * sizes[-1])
    estimates, counts = np.sum(totals, axis=0) / np.sum(sizes, axis=0), member_counts(data.cross)
    means = jackknife(estimates, counts[:, MEASURED] + counts[:, SHADOW])
    if fit is None:
        return means, None
    if not columns.steered:
        means = replace(means, value=means.value - _weak_instruments_bias(estimates, fit.first_stage_f or 0.0))
    return _with_consumers_error(means, data, fit.slopes[0], counts.sum()), fit


def _weak_instruments_bias(estimates: Floats, first_stage_f: float) -> Floats:
    """Return the jackknife's estimate of the bias, for where no G is held fixed.

    It grows wild as F nears 1, so 1 − 1 / F of it counts.
    """
    return (1 - 1 / max(first_stage_f, 1.0)) * (len(estimates) - 2) * (estimates[1:] - estimates[0]).mean(axis=0)
