"""`dose` on the design's edges: its regression columns, and its fit."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from oasis_spark.boosts.stats.curve import direction_count
from oasis_spark.boosts.stats.doses import MEMBERS_PER_FEATURE, Doses, ResponseCurve, misfits, over_sides
from oasis_spark.boosts.stats.members import BoostedMembers, BoostPreview
from oasis_spark.boosts.stats.moderators import HEAVY_PENALTY, LIGHT_PENALTY, SIZE, Moderation
from oasis_spark.boosts.stats.regression import (
    TERMS,
    DoseBasis,
    effective_f,
    first_stage,
    independent,
    partial_out,
    solve,
    two_stage_least_squares,
)
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.groups.cells import MEASURED, SHADOW, cell_count, measured_cell, shadow_cell
from oasis_spark.stats.estimators import Aggregates
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.stats.sums import CONSTANT, Batch, Positions, Reduction, block, column_means, member_counts
from oasis_spark.stats.variance import Errors, Means, jackknife, leave_one_out

# ----------------------------------------------------------------------------------------------------------------------
# The regression columns of `dose` on the design's edges. `logged` says how each is used.
#
# B is the arm's spline basis of doses, b is its first term, and g is the moderators.


@dataclass(frozen=True)
class LoggedPositions:
    """Where each kind of column is, among the cross products that all estimators share."""

    features: Ints  # all that describes a member before the experiment. g is among them
    usual: Ints  # B(usual)
    target: Ints  # B(target)
    shock: Ints  # B′(usual) · (unsteered − usual)
    miss: Ints  # B(served) − B(target)
    jitter: Ints  # B′(target) · jitter · target. It has no column unless the design had jitter
    moderated_rise: Ints  # g · (b(target) − b(usual))
    moderated_shock: Ints  # g · the first of `shock`
    moderated_miss: Ints  # likewise
    moderated_jitter: Ints
    values: Ints  # the responses

    @classmethod
    def of(cls, positions: Positions) -> Self:
        own = {field.name: positions.declared[field.name] for field in fields(cls) if field.name in positions.declared}
        return cls(
            **own
            | {"features": np.r_[positions.features, positions.declared["moderators"]], "values": positions.values}
        )


def own_arms_moderators(members: BoostedMembers, moderation: Moderation) -> Floats:
    """Return the moderators of an arm's own fit: size, one tilt and the user's.

    The control's tilt is the treatments' mean.
    """
    g = moderation(members.degree, members.tilts, members.moderators)
    tilts = g[:, moderation.tilt_columns]
    own = np.c_[tilts.sum(axis=1) / max(tilts.shape[1], 1), tilts]
    tilt = own[np.arange(len(g)), np.minimum(members.arm, tilts.shape[1])]
    return np.column_stack([g[:, SIZE], tilt, g[:, moderation.given_columns]])


@dataclass(frozen=True)
class LoggedColumns(Reduction):
    moderation: Moderation
    bases: list[DoseBasis]  # for each arm
    has_jitter: bool

    @classmethod
    def fit(cls, preview: BoostPreview) -> Self:
        sample = preview.sample
        producers, usual = sample[sample.side == PRODUCER_SIDE], Doses.of(sample).usual
        return cls(
            moderation=Moderation.fit(producers.degree, producers.tilts, producers.moderators),
            bases=[DoseBasis.over(usual[sample.arm == arm]) for arm in range(preview.arms)],
            has_jitter=bool(sample.jitter.any()),
        )

    def _basis(self, members: BoostedMembers, dose: Floats, step: Floats | None = None) -> Floats:
        """Return B(dose), or else B′(dose) · step, with the B of each member's own arm."""
        terms = np.empty((len(dose), TERMS))
        for arm, basis in enumerate(self.bases):
            mine = np.flatnonzero(members.arm == arm)
            terms[mine] = basis(dose[mine]) if step is None else basis.change(dose[mine], step[mine])
        return terms

    def columns(self, members: BoostedMembers) -> dict[str, Floats]:
        doses, g = Doses.of(members), own_arms_moderators(members, self.moderation)
        usual, target = self._basis(members, doses.usual), self._basis(members, doses.target)
        shock = self._basis(members, doses.usual, doses.unsteered - doses.usual)
        miss = self._basis(members, doses.served) - target
        jitter = moderated_jitter = np.empty((len(g), 0))

        def times_g(terms: Floats) -> Floats:
            return g * terms[:, :1]

        if self.has_jitter:
            jitter = self._basis(members, doses.target, members.jitter * doses.target)
            moderated_jitter = times_g(jitter)
        return {
            "moderators": np.delete(g, SIZE, axis=1),  # size is among the features already
            "usual": usual,
            "target": target,
            "shock": shock,
            "miss": miss,
            "jitter": jitter,
            "moderated_rise": times_g(target - usual),
            "moderated_shock": times_g(shock),
            "moderated_miss": times_g(miss),
            "moderated_jitter": moderated_jitter,
        }

    def totals(self, batch: Batch) -> dict[str, Floats]:
        """Return the `sensitivities`, which are Σ regressor × how far `miss` moves with the feedback curve's error.

        Its shape is (cells, regressors, directions × TERMS). A member follows one direction only, and so stands for as
        many members as there are directions.
        """
        members, regressors = batch.members, batch.columns[:, : batch.positions.regressors]
        doses, cells, count = Doses.of(members), cell_count(len(self.bases)), direction_count(len(self.bases))
        at_served = self._basis(members, doses.served, doses.served_sensitivity)
        moves = count * (at_served - self._basis(members, doses.target, doses.target_sensitivity))
        slots = ((members.cell * count + members.direction) * TERMS)[:, None] + np.arange(TERMS)
        entries = moves.ravel(), slots.ravel(), TERMS * np.arange(len(regressors) + 1)
        by_slot = sparse.csc_array(entries, (cells * count * TERMS, len(regressors))) @ regressors
        return {"sensitivities": np.asarray(by_slot).reshape(cells, count * TERMS, -1).swapaxes(1, 2)}


# ----------------------------------------------------------------------------------------------------------------------
# dose on the design's edges: move each measured member from the dose that it was served to its target.
#
# For each arm r, over its measured and shadow members. B is the spline basis of doses, T is a member's features from
# before the experiment, and g is its moderators. A product with g takes only the first term of B.
#
#     (1)  Y = endog·β + exog·γ + error                              by two-stage least squares
#
#          endog        miss, g·miss
#          exog         1, T, B(usual), B(target), g·rise
#          instruments  shock, g·shock, and these times the indicator of being measured:
#                       1, B(usual), B(target), shock, jitter, g·rise, g·jitter
#
#          miss         B(served) − B(target)                        how far steering fell short
#          rise         B(target) − B(usual)                         what a launch would do to the dose
#          shock        B′(usual) · (unsteered − usual)              the luck of which consumers fell in which arm
#
#     (2)  Y* = Y − endog·β                                          the response at the target
#     (3)  Y* = a + T·λ + error                                      by least squares
#     (4)  μ_r = Ȳ*(measured, r) − (T̄(measured, r) − T̄(all arms))·λ
#
# The doses are expected ones, which a producer's behaviour does not move. So β includes the loop from feedback to
# posting to more feedback. A ridge penalty draws the moderators' slopes toward 0. With `include_shadow`, (4) averages
# over the shadow members too.
#
# The variance is `variance.jackknife`, which refits (1) to (4), plus the feedback curve's own by the delta method.


def estimate(data: Aggregates) -> tuple[Means, list[ResponseCurve], float]:
    """Estimate each arm's means.

    Also return each arm's equation (1), and the most of any effect's variance that the feedback curve causes.
    """
    positions, include_shadow = LoggedPositions.of(data.positions), data.spec.options.include_shadow
    estimates, by_arm = over_sides(data, lambda cross: _one_side(cross, positions, include_shadow, leave_one_out))
    counts = member_counts(data.cross)
    means = jackknife(estimates, counts[:, MEASURED] + counts[:, SHADOW] if include_shadow else counts[:, MEASURED])
    if not (data.has_producers and data.sums.totals["sensitivities"].any()):
        return means, by_arm, 0.0

    assert means.errors.shared is not None
    from_curve = _curve_bread(data, positions, by_arm)
    errors = Errors(shared=np.concatenate([means.errors.shared, from_curve]))
    own, total = _effect_variances(Errors(from_curve)), _effect_variances(errors)
    return replace(means, errors=errors), by_arm, float(np.max(own / np.where(total > 0, total, 1)))


class _Columns(NamedTuple):
    places: Ints
    measured_only: bool = False  # times the indicator of being measured, so 0 for shadow members


def _miss(positions: LoggedPositions) -> Ints:
    return np.r_[positions.miss, positions.moderated_miss]


def fit_response_curve(measured: Floats, shadow: Floats, positions: LoggedPositions) -> ResponseCurve:
    """Fit equation (1), from the cross products of an arm's two groups in each sample."""
    exog = _Columns(np.r_[CONSTANT, positions.features, positions.usual, positions.target, positions.moderated_rise])
    main_instruments = [
        _Columns(positions.shock),
        _Columns(
            np.r_[CONSTANT, positions.usual, positions.target, positions.shock, positions.jitter], measured_only=True
        ),
    ]
    moderated_instruments = [
        _Columns(positions.moderated_shock),
        _Columns(np.r_[positions.moderated_rise, positions.moderated_jitter], measured_only=True),
    ]
    endog, dependent, both = _Columns(_miss(positions)), _Columns(positions.values), measured + shadow

    def products(a: _Columns, b: _Columns) -> Floats:
        return block(measured if a.measured_only or b.measured_only else both, a.places, b.places)

    rows = [exog, *main_instruments, *moderated_instruments]
    gram = np.block([[products(a, b) for b in (*rows, endog, dependent)] for a in rows])
    widths = [
        sum(len(each.places) for each in part) for part in ([exog], main_instruments, moderated_instruments, [endog])
    ]
    model = _Model(*np.split(np.arange(gram.shape[2]), np.cumsum(widths)))
    is_size = np.arange(len(positions.moderated_miss)) == SIZE
    penalty = np.diag(np.r_[np.zeros(TERMS), LIGHT_PENALTY + HEAVY_PENALTY * is_size])
    return _two_stages(gram, model, penalty, products(endog, endog)[0, 0, 0], member_counts(both[0]).item())


class _Model(NamedTuple):
    """Where each part of equation (1) is, in its own matrix of cross products."""

    exog: Ints
    main_instruments: Ints  # those that the first-stage F is for
    moderated_instruments: Ints
    endog: Ints
    dependent: Ints


def _two_stages(gram: Floats, model: _Model, penalty: Floats, squared_miss: float, members: float) -> ResponseCurve:
    """Fit both stages, without the columns that are redundant.

    An endogenous column that no instrument moves gets a slope of 0.
    """
    x, y = model.endog, model.dependent
    beta = np.zeros((len(gram), len(x), len(y)))
    if squared_miss <= 1e-18 * members:
        return ResponseCurve(beta, None)
    kept = independent(gram[0], np.r_[model.exog, model.main_instruments, model.moderated_instruments], 1e-18 * members)
    exog, z = np.intersect1d(kept, model.exog), np.setdiff1d(kept, model.exog)
    if not len(z) or members <= len(kept) + len(x):
        return ResponseCurve(beta, 0.0)

    gram = partial_out(gram, exog)
    zz, zx, zy = block(gram, z, z), block(gram, z, x), block(gram, z, y)
    explained = first_stage(zz[:1], zx[:1])[0] @ zx[0]
    moved = independent(explained, np.arange(len(x)), 1e-9 * squared_miss)
    if len(moved):
        beta[:, moved] = two_stage_least_squares(zz=zz, zx=zx[..., moved], zy=zy, penalty=block(penalty, moved, moved))

    main = np.intersect1d(z, model.main_instruments)
    unexplained = block(gram, main, y) - block(gram, main, x) @ beta
    first_stage_f = effective_f(block(gram, main, main), gram[:, main, x[0]])
    return ResponseCurve(beta, first_stage_f, misfits(gram, main, unexplained, members))


def _mean_at_target(
    averaged: Floats, both: Floats, everyone: Floats, beta: Floats, positions: LoggedPositions
) -> Floats:
    """Work out equations (2) to (4), with shape (samples, 1, values).

    `everyone` has each column's mean over all arms.
    """
    means = column_means(averaged)[:, None]
    at_target = means[..., positions.values] - means[..., _miss(positions)] @ beta

    most_features = int(member_counts(both[0]) // MEMBERS_PER_FEATURE)
    features = independent(both[0], np.r_[CONSTANT, positions.features], 0.0)[: 1 + most_features]
    features_by_response = block(both, features, positions.values) - block(both, features, _miss(positions)) @ beta
    slopes = solve(block(both, features, features), features_by_response)
    return at_target - (means - everyone[:, None])[..., features] @ slopes


def _one_side(
    cross: Floats, positions: LoggedPositions, include_shadow: bool, samples: Callable[[Floats], Floats]
) -> tuple[Floats, list[ResponseCurve]]:
    """Estimate one side's means, with shape (samples, arms, values).

    `samples` makes the samples from an array over buckets.
    """
    everyone = column_means(samples(cross[:, :, [CONSTANT]].sum(axis=1)))
    estimates, fits = [], []
    for arm in range(cross[:, MEASURED].shape[1]):
        measured, shadow = samples(cross[:, measured_cell(arm)]), samples(cross[:, shadow_cell(arm)])
        fit, both = fit_response_curve(measured, shadow, positions), measured + shadow
        averaged = both if include_shadow else measured
        estimates.append(_mean_at_target(averaged, both, everyone, fit.coefficients, positions))
        fits.append(fit)
    return np.concatenate(estimates, axis=1), fits


def _curve_bread(data: Aggregates, positions: LoggedPositions, by_arm: list[ResponseCurve]) -> Floats:
    """Return how far the means move with each independent error of each arm's feedback curve, which no bucket shows.

    Moving `miss` by its sensitivity S is, to first order, moving the response by S·β. The estimator is linear in the
    response, so it is run with S in the responses' place. That allows for the second stage making up for a curve
    that is merely too steep.
    """
    sensitivities, arms, width = data.sums.totals["sensitivities"], len(by_arm), data.positions.regressors
    regressors = data.sums.cross[:, PRODUCER_SIDE, :, :, :width].sum(axis=0)
    cross = np.concatenate([regressors, sensitivities], axis=2)
    as_responses = replace(positions, values=np.arange(width, cross.shape[2]))
    estimates, _ = _one_side(cross[None], as_responses, data.spec.options.include_shadow, samples=np.asarray)
    moves = estimates.reshape(arms, -1, TERMS)  # the middle axis is over the curve's directions

    bread = np.zeros((arms, moves.shape[1], arms, len(positions.values)))
    for arm, fit in enumerate(by_arm):
        bread[arm, :, arm] = moves[arm] @ fit.coefficients[0, :TERMS]
    side_sizes = data.counts.sum(axis=1)
    return np.concatenate(bread) * side_sizes[PRODUCER_SIDE] / side_sizes.sum()


def _effect_variances(errors: Errors) -> Floats:
    """Return the variance of each treatment's difference from the control."""
    return (errors[1:] - errors[:1]).variance()
