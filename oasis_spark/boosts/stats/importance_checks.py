"""Checks of `importance`, and of how the estimators compare."""

import math
from dataclasses import replace

import numpy as np

from oasis_spark.boosts.stats.dose import Dose
from oasis_spark.boosts.stats.dose_checks import check_feedback_curve
from oasis_spark.boosts.stats.importance import (
    ExposureMoments,
    Importance,
    exposure_grids,
    fit_densities,
    target_moments,
)
from oasis_spark.boosts.stats.members import BoostedMembers
from oasis_spark.boosts.stats.subject import BoostSubject
from oasis_spark.common.arrays import Floats
from oasis_spark.common.records import Record
from oasis_spark.groups.cells import measured_cell
from oasis_spark.notices import WITHHELD, Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks import Finding
from oasis_spark.stats.effects import Effect
from oasis_spark.stats.estimators import Unadjusted
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.stats.sums import Encoder, Sums, member_counts

# ----------------------------------------------------------------------------------------------------------------------
# Checks of `importance`: how much of each arm's sample survives the weighting.

declare(
    Code(
        "low_effective_sample_size",
        Action.NOTE,
        meaning="The weighted members are worth under a quarter of their number, so `importance` is noisy.",
        cure="Enlarge the compensation pool or widen the risk bounds.",
    ),
    Code(
        "pareto_k",
        Action.NOTE,
        meaning="A few members carry most of the weight, so the interval of `importance` may be too narrow."
        " If you chose that estimator, the total effect is withheld.",
        cure="Enlarge the compensation pool or widen the risk bounds.",
    ),
    Code(
        "target_outside_range",
        Action.NOTE,
        meaning="After a launch, over a tenth of the producers would get more or less exposure than any did in the"
        " experiment.",
        cure="Enlarge the compensation pool or widen the risk bounds.",
    ),
    Code(
        "target_variance",
        Action.NOTE,
        meaning="The target's variance could not be estimated, so only its mean was matched.",
        cure="Enlarge the shadow group.",
    ),
)


class Density(Record):
    """Each has an entry for each node of the arm's grid."""

    nodes: list[float]
    counts: list[float]
    observed: list[float]
    target: list[float]
    weights: list[float]


class Weights(Record):
    members: int
    effective_sample_size: float
    pareto_k: float | None
    target_outside_range: float  # the share of the target that lies beyond the exposures seen
    density: Density


def check_weights(
    sums: Sums, encoder: Encoder, sample: BoostedMembers, arms: list[str]
) -> tuple[dict[str, Weights], list[Notice]]:
    found, notices = {}, []
    for arm, (name, grid) in enumerate(zip(arms, exposure_grids(encoder), strict=True)):
        counts = sums.by_bucket["bins"][:, arm, :, 0].sum(axis=0)
        moments = ExposureMoments(*sums.by_bucket["moments"][:, arm].sum(axis=0, keepdims=True).T)
        weights, observed, target, moved = (draws[0] for draws in fit_densities(grid, counts[None], moments))
        members = member_counts(sums.cross[:, PRODUCER_SIDE, measured_cell(arm)]).sum()
        squared_weights = members - counts.sum() + counts @ weights**2
        beyond = (moved < grid.low - grid.kernel_widths) | (moved > grid.high + grid.kernel_widths)
        found[name] = Weights(
            members=round(members),
            effective_sample_size=float(members**2 / squared_weights) if members else 0.0,
            pareto_k=pareto_k(np.interp(sample.exposure[sample.measured_producers(arm)], grid.nodes, weights)),
            target_outside_range=float(counts[beyond].sum() / max(counts.sum(), 1)),
            density=Density(
                nodes=grid.nodes.tolist(),
                counts=counts.tolist(),
                observed=observed.tolist(),
                target=target.tolist(),
                weights=weights.tolist(),
            ),
        )
        notices += _warnings(name, found[name])
        mean, variance = target_moments(moments)
        if grid.high > grid.low * (1 + 1e-9) and not variance[0] > 1e-12 * mean[0] ** 2:
            message = (
                f'In arm "{name}", too few edges lie within the arm to give the target\'s variance, so importance'
                " shifted only its mean."
            )
            notices.append(warn("target_variance", message))
    return found, notices


def _warnings(arm: str, found: Weights) -> list[Notice]:
    notices, effective = [], found.effective_sample_size
    if effective < 0.25 * found.members:
        message = (
            f'In arm "{arm}", the weights make {found.members:,} members worth only {effective:,.0f}, so the estimator'
            " importance is noisy."
        )
        notices.append(warn("low_effective_sample_size", message))
    # A tail among weights that are all close to 1 does no harm, whatever its shape.
    if found.pareto_k is not None and found.pareto_k > 0.7 and effective < 0.8 * found.members:
        message = (
            f'In arm "{arm}", a few members carry most of the weight (Pareto k is {found.pareto_k:.2f}), so the'
            " interval of the estimator importance may be too narrow."
        )
        notices.append(warn("pareto_k", message))
    if found.target_outside_range > 0.1:
        message = (
            f'After a launch of arm "{arm}", {found.target_outside_range:.0%} of the producers would get more or less'
            " exposure than any did in the experiment. For them the correction is an extrapolation."
        )
        notices.append(warn("target_outside_range", message))
    return notices


def pareto_k(weights: Floats) -> float | None:
    """Return the shape of the weights' upper tail, by Zhang and Stephens' estimate. Above 0.7 a few weights rule."""
    size = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    ordered = np.sort(weights)
    if size < 5:
        return None
    tail = ordered[-size:] - ordered[-size - 1]
    tail = tail[tail > 1e-9 * ordered[-1]]
    if len(tail) < 5:
        return None
    n, points = len(tail), 30 + int(np.sqrt(len(tail)))
    rates = 1 / tail[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * tail[int(n / 4 + 0.5) - 1])
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
    likelihood = n * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(likelihood - likelihood.max()))
    return float((n * np.log1p(-rate * tail).mean() + 5) / (n + 10))


def review_weights(subject: BoostSubject) -> Finding:
    weights, warnings = check_weights(subject.sums, subject.encoder, subject.sample, subject.spec.arms)
    if subject.readout.headline == Importance.name:  # its interval is then the total effect's
        warnings = [replace(each, action=WITHHELD) if each.code == "pareto_k" else each for each in warnings]
    return Finding(warnings, {"weights": weights})


# ----------------------------------------------------------------------------------------------------------------------
# How `dose` compares with the other estimators: whether it is far noisier, and whether they disagree.

NOISY = 2.0  # times the standard error without a correction


declare(
    Code(
        "estimators_disagree",
        Action.NOTE,
        meaning="`dose` and `importance` differ by more than chance.",
        cure="Prefer `dose`, and rehearse both with `oasis simulate`.",
    ),
)


def _beside(effects: list[Effect], other: str) -> list[tuple[Effect, Effect]]:
    """Pair each row in which dose did not fall back with another estimator's row for the same metric and arm."""
    theirs = {(row.metric, row.arm): row for row in effects if row.estimator == other}
    return [(row, theirs[row.metric, row.arm]) for row in effects if theirs and row.method == Dose.name]


def check_precision(effects: list[Effect]) -> list[Notice]:
    """Warn where `dose` is much less precise than it should be.

    Instruments can pass the F test and still span too little of the way to the targets.
    """
    ratios = [
        (dose.std_error / plain.std_error, dose.metric)
        for dose, plain in _beside(effects, Unadjusted.name)
        if dose.std_error and plain.std_error
    ]
    ratio, metric = max(ratios, default=(0.0, ""))
    if ratio <= NOISY:
        return []
    message = (
        f'On "{metric}", the correction makes the interval {ratio:.1f} times as wide. It has to reach far beyond the'
        " random variation that it was learnt from. The interval is still valid."
    )
    return [warn("noisy_correction", message)]


def check_agreement(effects: list[Effect]) -> list[Notice]:
    apart = []
    for dose, other in _beside(effects, Importance.name):
        if dose.effect is None or other.effect is None or not dose.std_error or not other.std_error:
            continue
        if abs(dose.effect - other.effect) > 2.5 * math.hypot(dose.std_error, other.std_error):
            apart.append(dose)
    if not apart:
        return []
    more = f" and in {len(apart) - 1} more" if len(apart) > 1 else ""
    message = (
        f'The estimators dose and importance disagree on "{apart[0].metric}" in arm "{apart[0].arm}"{more}. That'
        " is expected where better producers get more exposure, which biases importance."
    )
    return [warn("estimators_disagree", message)]


def review_other_estimators(subject: BoostSubject) -> Finding:
    effects = subject.readout.effects
    _, small_sample = check_feedback_curve(subject.readout, subject.curve_sample_share)
    noisy = [] if small_sample else check_precision(effects)  # a small sample would already explain a wide interval
    return Finding(noisy + check_agreement(effects))
