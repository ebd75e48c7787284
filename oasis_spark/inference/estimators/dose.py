"""dose: move each measured member to its target, along a curve that is learnt from randomised exposure alone.

For each arm r, over its measured and shadow members, with B the spline basis of doses and T a member's traits:

    (1)  Y = B(served)·β + controls·γ + error                      by two-stage least squares

         controls     1, T, B(usual), B(target)
         instruments  shock, and for measured members only: 1, B(usual), B(target), shock, jitter
         shock        B′(usual) · (unsteered − usual)              the luck of which consumers fell in which arm

    (2)  Y* = Y − (B(served) − B(target))·β                        the response at the target

    (3)  Y* = a + T·λ + error                                      by least squares

    (4)  μ_r = Ȳ*(measured, r) − (T̄(measured, r) − T̄(all arms))·λ

B(target) is a control, so (1) gives the same β with `miss` = B(served) − B(target) as its endogenous columns.
With `include_shadow`, (4) averages over the shadow members too. A bipartite graph's two sides are fitted apart, and
weighted by their numbers of members.

The variance is that of a jackknife over buckets, plus the feedback curve's own. The jackknife refits (1) to (4), and
unlike a sandwich it allows for the leverage of a few huge producers.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from oasis_spark.arrays import Floats, Ints
from oasis_spark.cells import MEASURED, SHADOW, measured_cell, shadow_cell
from oasis_spark.inference.encoder import CONSTANT, Layout
from oasis_spark.inference.estimators.base import Aggregates, Estimator, Fallback, Fit
from oasis_spark.inference.estimators.importance import Importance
from oasis_spark.inference.estimators.unadjusted import Unadjusted
from oasis_spark.inference.means import Means, jackknife, leave_one_out
from oasis_spark.inference.members import PRODUCER_SIDE
from oasis_spark.inference.spline import TERMS
from oasis_spark.inference.sums import block, column_means, member_counts
from oasis_spark.inference.two_stage import TwoStageFit, independent, solve, two_stage_least_squares

WEAK_F = 10.0
LEAST_MEMBERS = 30  # in each group of an arm: with fewer, the first stage has more columns than it can fit
MEMBERS_PER_TRAIT = 10  # with fewer, fitting a trait adds more noise than it removes


@dataclass(frozen=True)
class DoseFit(Fit):
    by_arm: list[TwoStageFit] = field(default_factory=list)  # equation (1), on the first of the sides
    curve_share: float = 0.0  # the most of any effect's variance that the feedback curve accounts for


class Dose(Estimator):
    name = "dose"
    description = "Measured members, moved to their target exposure along a curve learnt from randomised exposure."

    def is_available(self, data: Aggregates) -> bool:
        return data.plan.has_doses and data.plan.has_shadow

    def fit(self, data: Aggregates) -> DoseFit:
        stand_in = Unadjusted.name if data.plan.clustered else Importance.name
        if data.counts[:, MEASURED].min() < 2:
            return DoseFit(Fallback(stand_in, "an arm has fewer than two measured members on one side of the graph"))
        means, by_arm = _jackknifed(data)
        if reason := _why_weak(by_arm, data):
            return DoseFit(Fallback(stand_in, reason), by_arm)
        if not (data.has_producers and data.sums.sensitivities.any()):
            return DoseFit(means, by_arm)
        from_curve = _curve_deviations(data, by_arm)
        means = replace(means, deviations=np.concatenate([means.deviations, from_curve]))
        own, total = _effect_variances(from_curve), _effect_variances(means.deviations)
        return DoseFit(means, by_arm, float(np.max(own / np.where(total > 0, total, 1))))


class _Columns(NamedTuple):
    positions: Ints
    measured_only: bool = False  # times the indicator of being measured, so 0 for shadow members


def fit_response_curve(measured: Floats, shadow: Floats, layout: Layout) -> TwoStageFit:
    """Equation (1), from the cross products of an arm's two groups in each sample."""
    controls = _Columns(np.r_[CONSTANT, layout.traits, layout.usual, layout.target])
    instruments = [
        _Columns(layout.shock),
        _Columns(np.r_[CONSTANT, layout.usual, layout.target, layout.shock, layout.jitter], measured_only=True),
    ]
    endogenous, responses = _Columns(layout.miss), _Columns(layout.values)
    exogenous, both = [controls, *instruments], measured + shadow

    def products(a: _Columns, b: _Columns) -> Floats:
        return block(measured if a.measured_only or b.measured_only else both, a.positions, b.positions)

    return two_stage_least_squares(
        zz=np.block([[products(a, b) for b in exogenous] for a in exogenous]),
        zx=np.block([[products(a, endogenous)] for a in exogenous]),
        zy=np.block([[products(a, responses)] for a in exogenous]),
        xx=products(endogenous, endogenous)[0, 0, 0],
        controls=len(controls.positions),
        members=member_counts(both[0]).item(),
    )


def _mean_at_target(averaged: Floats, both: Floats, everyone: Floats, beta: Floats, layout: Layout) -> Floats:
    """Equations (2) to (4), shape (samples, 1, values). `everyone` has each column's mean over all arms."""
    means = column_means(averaged)[:, None]
    at_target = means[..., layout.values] - means[..., layout.miss] @ beta

    most_traits = int(member_counts(both[0]) // MEMBERS_PER_TRAIT)
    traits = independent(both[0], np.r_[CONSTANT, layout.traits], 0.0)[: 1 + most_traits]
    traits_by_response = block(both, traits, layout.values) - block(both, traits, layout.miss) @ beta
    slopes = solve(block(both, traits, traits), traits_by_response)
    return at_target - (means - everyone[:, None])[..., traits] @ slopes


def _one_side(
    cross: Floats, layout: Layout, include_shadow: bool, samples: Callable[[Floats], Floats]
) -> tuple[Floats, list[TwoStageFit]]:
    """Estimates of shape (samples, arms, values). `samples` makes the samples from an array over buckets."""
    everyone = column_means(samples(cross[:, :, [CONSTANT]].sum(axis=1)))
    estimates, fits = [], []
    for arm in range(cross[:, MEASURED].shape[1]):
        measured, shadow = samples(cross[:, measured_cell(arm)]), samples(cross[:, shadow_cell(arm)])
        fit, both = fit_response_curve(measured, shadow, layout), measured + shadow
        averaged = both if include_shadow else measured
        estimates.append(_mean_at_target(averaged, both, everyone, fit.coefficients, layout))
        fits.append(fit)
    return np.concatenate(estimates, axis=1), fits


def _jackknifed(data: Aggregates) -> tuple[Means, list[TwoStageFit]]:
    include_shadow = data.plan.options.include_shadow
    side_sizes = leave_one_out(member_counts(data.cross_by_side).sum(axis=2))
    side_shares = side_sizes / side_sizes.sum(axis=1, keepdims=True)
    weighted, fits_by_side = [], []
    for side in range(len(data.sides)):
        with np.errstate(invalid="ignore", divide="ignore"):
            estimates, fits = _one_side(data.cross_by_side[:, side], data.layout, include_shadow, leave_one_out)
        weighted.append(side_shares[:, side, None, None] * estimates)
        fits_by_side.append(fits)
    counts = member_counts(data.cross)
    averaged = counts[:, MEASURED] + counts[:, SHADOW] if include_shadow else counts[:, MEASURED]
    return jackknife(np.sum(weighted, axis=0), averaged), fits_by_side[0]


def _why_weak(by_arm: list[TwoStageFit], data: Aggregates) -> str | None:
    counts = data.counts[0]
    for name, fit, measured, shadow in zip(data.plan.arms, by_arm, counts[MEASURED], counts[SHADOW], strict=True):
        if fit.first_stage_f is None:
            continue
        if not shadow:
            return f'arm "{name}" has no shadow group'
        if min(measured, shadow) < LEAST_MEMBERS:
            return f'arm "{name}" has only {measured:.0f} measured and {shadow:.0f} shadow members'
        if fit.first_stage_f < WEAK_F:
            return f'the first-stage F of arm "{name}" is {fit.first_stage_f:.1f}, below {WEAK_F:.0f}'
    return None


def _curve_deviations(data: Aggregates, by_arm: list[TwoStageFit]) -> Floats:
    """Further rows of `Means.deviations`, for the error of each arm's feedback curve, which no bucket shows.

    Moving `miss` by its sensitivity S is, to first order, moving the response by S·β. The estimator is linear in the
    response, so it is run with S in the responses' place. That allows for the second stage making up for a curve
    that is merely too steep.
    """
    layout, sensitivities, arms = data.layout, data.sums.sensitivities, len(by_arm)
    regressors = data.sums.cross[:, PRODUCER_SIDE, :, :, : layout.regressors].sum(axis=0)
    cross = np.concatenate([regressors, sensitivities], axis=2)
    as_responses = replace(layout, values=np.arange(layout.regressors, cross.shape[2]))
    estimates, _ = _one_side(cross[None], as_responses, data.plan.options.include_shadow, samples=np.asarray)
    moves = estimates.reshape(arms, -1, TERMS)  # the middle axis is over the curve's directions

    deviations = np.zeros((arms, moves.shape[1], arms, len(layout.values)))
    for arm, fit in enumerate(by_arm):
        deviations[arm, :, arm] = moves[arm] @ fit.coefficients[0]
    side_sizes = data.counts.sum(axis=1)
    return np.concatenate(deviations) * side_sizes[PRODUCER_SIDE] / side_sizes.sum()


def _effect_variances(deviations: Floats) -> Floats:
    """Of each treatment's difference from the control."""
    return np.sum((deviations[:, 1:] - deviations[:, :1]) ** 2, axis=0)
