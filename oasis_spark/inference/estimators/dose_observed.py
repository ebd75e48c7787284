"""dose on observed feedback, for when the design's edges or scores do not show where the feedback falls.

Over the members of all arms, with Z a member's total feedback on every pair, and H the basis of `marginals`:

    (1)  Y = a_arm + H(Z)·β + controls·γ + error                   by two-stage least squares

         controls     T, size, size², gap
         instruments  jitter, luck, role·gap, role in each treatment, and each of those times size

    (2)  U = Y − H(Z)·β                                            what feedback does not explain

    (3)  U = a_arm + T·λ + error                                   by least squares

    (4)  μ_r = Ū(r) − (T̄(r) − T̄(all arms))·λ + mean(H(Z) + shift_r | all arms)·β

`observed_columns` defines the instruments and the shift. In a cluster design, U is Y + shift_r·β, and (4) has no last
term. The instruments fix how much feedback matters far better than the curve's shape. So in (1), what H's other terms
add to its first leans on least squares, with the weight of SHAPE_MEMBERS members.

The jackknife over buckets gives the members' error. Each bucket's members are consumers too, and their part in the
shifts is added to that bucket's deviation. The jackknife also estimates the bias that weak instruments leave in (1).
That estimate grows wild as the first-stage F nears 1, so the share 1 − 1 / F of it is subtracted.
"""

from dataclasses import replace

import numpy as np

from oasis_spark.arrays import BUCKETS, Floats, Ints
from oasis_spark.cells import MEASURED, SHADOW
from oasis_spark.inference.encoder import Layout
from oasis_spark.inference.estimators.base import Aggregates
from oasis_spark.inference.estimators.sides import MEMBERS_PER_TRAIT, over_sides
from oasis_spark.inference.marginals import FEEDBACK_TERMS, LOG_TERM
from oasis_spark.inference.means import Means, jackknife, leave_one_out
from oasis_spark.inference.members import PRODUCER_SIDE
from oasis_spark.inference.sums import block, column_totals, member_counts
from oasis_spark.inference.two_stage import TwoStageFit, independent, solve

SHAPE_MEMBERS = 8.0


def estimate(data: Aggregates) -> tuple[Means, TwoStageFit]:
    """Also returns equation (1), on the first of the sides."""
    estimates, fit = over_sides(data, lambda cross: _one_side(cross, data.layout, data.plan.clustered))
    counts = member_counts(data.cross)
    means = jackknife(estimates, counts[:, MEASURED] + counts[:, SHADOW])
    bias = (len(estimates) - 2) * (estimates[1:] - estimates[0]).mean(axis=0)
    means = replace(means, value=means.value - (1 - 1 / max(fit.first_stage_f or 0.0, 1.0)) * bias)
    return _with_consumers_error(means, data, fit.coefficients[0]) if data.has_producers else means, fit


def launch_changes_feedback(data: Aggregates) -> float:
    """The largest |z| of a treatment's mean shift in log feedback against the control's. Near 0, β hardly matters."""
    by_arm = data.cross_by_side[:, 0, MEASURED] + data.cross_by_side[:, 0, SHADOW]
    shifts = data.layout.shifts[LOG_TERM::FEEDBACK_TERMS]
    totals, counts = leave_one_out(column_totals(by_arm)[..., shifts].sum(axis=1)), leave_one_out(member_counts(by_arm))
    averaged_over = counts if data.plan.clustered else counts.sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = jackknife((totals / averaged_over)[..., None], member_counts(by_arm))
    means = _with_consumers_error(means, replace(data, sides=(PRODUCER_SIDE,)), np.eye(FEEDBACK_TERMS)[:, [LOG_TERM]])
    changes, deviations = (
        means.value[1:, 0] - means.value[0, 0],
        means.deviations[:, 1:, 0] - means.deviations[:, :1, 0],
    )
    variances = np.maximum(means.signs @ deviations**2, 1e-300)
    return float(np.max(np.abs(changes) / np.sqrt(variances)))


def _partial_out(gram: Floats, columns: Ints) -> Floats:
    """The cross products of what least squares on `columns` leaves of every column."""
    if not len(columns):
        return gram
    return gram - gram[:, :, columns] @ solve(block(gram, columns, columns), gram[:, columns])


def fit_response_curve(within: Floats, members: float, layout: Layout) -> TwoStageFit:
    """Equation (1), from each sample's cross products about the arms' means."""
    coefficients, floor = np.zeros((len(within), FEEDBACK_TERMS, len(layout.values))), 1e-12 * members
    controls = np.r_[layout.traits, layout.controls]
    kept = independent(within[0], np.r_[controls, layout.instruments], floor)
    controls, instruments = kept[np.isin(kept, controls)], kept[~np.isin(kept, controls)]
    gram = _partial_out(within, controls)
    x, y, first = independent(gram[0], layout.received, floor), layout.values, layout.received[LOG_TERM]
    if first not in x:
        return TwoStageFit(coefficients, None)
    if not len(instruments) or members <= len(kept) + FEEDBACK_TERMS:
        return TwoStageFit(coefficients, 0.0)

    first_stage = solve(block(gram, instruments, instruments), block(gram, instruments, x)).swapaxes(1, 2)
    by_instruments = first_stage @ gram[:, instruments]
    shape = _partial_out(gram, np.array([first]))[:, x]
    normal = by_instruments + SHAPE_MEMBERS / members * shape
    coefficients[:, x - layout.received[0]] = solve(normal[:, :, x], normal[:, :, y])

    explained, total = by_instruments[0, 0, first], gram[0, first, first]
    unexplained = max(total - explained, 1e-12 * total) / (members - len(kept))
    return TwoStageFit(coefficients, float(max(explained, 0.0) / len(instruments) / unexplained))


def _one_side(cross: Floats, layout: Layout, clustered: bool) -> tuple[Floats, TwoStageFit]:
    """Estimates of shape (samples, arms, values), from `cross` of shape (buckets, cells, regressors, width)."""
    by_arm = cross[:, MEASURED] + cross[:, SHADOW]
    totals, counts = leave_one_out(column_totals(by_arm)), leave_one_out(member_counts(by_arm))[..., None]
    means, everyone = totals / counts, totals.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    within = leave_one_out(by_arm.sum(axis=1)) - totals[..., : layout.regressors].swapaxes(1, 2) @ means
    members = float(counts[0].sum())
    fit = fit_response_curve(within, members, layout)
    beta, shifts = fit.coefficients, layout.shifts.reshape(-1, FEEDBACK_TERMS)

    def unexplained(columns: Floats) -> Floats:
        """Equation (2), for anything whose last axis is over the columns."""
        if clustered:  # a member's shifts are 0 for every arm but its own
            return columns[..., layout.values] + columns[..., shifts].sum(axis=-2) @ beta
        return columns[..., layout.values] - columns[..., layout.received] @ beta

    estimates = unexplained(means)
    traits = independent(within[0], layout.traits, 1e-12 * members)[: int(members // MEMBERS_PER_TRAIT)]
    if len(traits):
        slopes = solve(block(within, traits, traits), unexplained(within[:, traits]))
        estimates = estimates - (means - everyone)[..., traits] @ slopes
    if not clustered:
        estimates = estimates + (everyone[..., layout.received] + everyone[:, 0, shifts]) @ beta
    return estimates, fit


def _with_consumers_error(means: Means, data: Aggregates, beta: Floats) -> Means:
    """Two-way clustering: Var = Σ_buckets (as producers + as consumers)² − Σ_(pairs of buckets) (their feedback)².

    The first sum meets the luck of each single pair twice, once at either end, and the second takes one back.
    """
    assert data.consumers is not None
    sums, audience, arms = data.consumers.sums, data.consumers.audience, data.encoder.arms
    producers = data.counts[PRODUCER_SIDE]
    by_arm = producers[MEASURED] + producers[SHADOW]
    averaged_over = by_arm if data.plan.clustered else np.full(arms, by_arm.sum())
    scale = (by_arm.sum() / data.counts.sum() / averaged_over)[:, None]

    def as_means(rows: Floats) -> Floats:
        return rows.reshape(len(rows), arms, FEEDBACK_TERMS) @ beta * scale

    influence = sums.by_bucket - np.repeat(audience.surplus(), FEEDBACK_TERMS, axis=1) * sums.at_launch
    without_members = np.setdiff1d(np.arange(BUCKETS), data.sums.buckets)
    eigenvalues, vectors = np.linalg.eigh(sums.squares)
    met_twice = as_means(np.sqrt(eigenvalues.clip(0))[:, None] * vectors.T)
    # A jackknife's deviation is the change from leaving a bucket out, so it has the opposite sign to its influence.
    added = [means.deviations - as_means(influence[data.sums.buckets]), as_means(influence[without_members])]
    deviations = np.concatenate([*added, met_twice])
    return replace(means, deviations=deviations, subtracted=np.arange(len(deviations)) >= BUCKETS)
