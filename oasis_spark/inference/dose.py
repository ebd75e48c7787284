"""The dose estimator: move each measured member to its target along a curve learnt from randomised exposure."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oasis_spark.arrays import Floats, Ints
from oasis_spark.inference.means import Means, jackknife, leave_one_out
from oasis_spark.inference.members import Layout
from oasis_spark.inference.spline import TERMS


@dataclass(frozen=True)
class DoseFit:
    """One arm's two-stage fit."""

    coefficients: Floats  # (rows of `leave_one_out`, TERMS, values): of the response on B(dose)
    strength: float | None  # the first stage's F, or None where every member was served its target


def independent(gram: Floats, columns: Ints, floor: float) -> Ints:
    """Those of `columns`, in order, that the earlier ones do not already span."""
    left = gram[np.ix_(columns, columns)].copy()
    own = np.diag(left).copy()
    kept = []
    for k in range(len(columns)):
        if left[k, k] > max(1e-8 * own[k], floor):
            kept.append(k)
            left -= np.outer(left[k], left[k]) / left[k, k]
    return columns[kept]


def _block(matrices: Floats, rows: Ints, columns: Ints) -> Floats:
    return matrices[:, rows[:, None], columns]


def _solve(grams: Floats, right: Floats) -> Floats:
    # Leaving out a bucket can empty a column. The tiny ridge then gives it a coefficient of 0.
    ridge = 1e-12 * np.diag(np.maximum(np.abs(np.diag(grams[0])), 1e-200))
    return np.asarray(np.linalg.solve(grams + ridge, right), dtype=np.float64)


def fit_dose(measured: Floats, shadow: Floats, layout: Layout) -> DoseFit:
    """Two-stage least squares from both roles' cross products, each (rows, width, width + values).

    With B(target) among the controls, regressing on B(served) − B(target) is regressing on B(served).
    """
    both, width = measured + shadow, layout.width
    values = np.arange(width, both.shape[2])
    members = both[0, 0, 0]
    coefficients = np.zeros((len(both), TERMS, len(values)))
    if both[0, layout.miss[0], layout.miss[0]] <= 1e-18 * members:
        return DoseFit(coefficients, None)

    # A column times `role` is the column for measured members and 0 for the others.
    shared = np.r_[0, layout.traits, layout.usual, layout.target, layout.shock]
    by_role = np.r_[0, layout.usual, layout.target, layout.shock, layout.jitter]
    outcomes = np.r_[layout.miss, values]
    gram = np.block(
        [
            [_block(both, shared, shared), _block(measured, shared, by_role)],
            [_block(measured, by_role, shared), _block(measured, by_role, by_role)],
        ]
    )
    moments = np.concatenate([_block(both, shared, outcomes), _block(measured, by_role, outcomes)], axis=1)
    kept = independent(gram[0], np.arange(gram.shape[1]), 1e-18 * members)
    controls = int((kept < len(shared) - TERMS).sum())
    gram, moments = _block(gram, kept, kept), moments[:, kept]
    if controls == len(kept) or members <= len(kept) + TERMS:
        return DoseFit(coefficients, 0.0)

    def explained(count: int) -> Floats:
        """missᵀ P [miss, values], where P projects on the first `count` columns."""
        return _solve(gram[:, :count, :count], moments[:, :count, :TERMS]).swapaxes(1, 2) @ moments[:, :count]

    by_all = explained(len(kept))
    by_instruments = by_all - explained(controls)
    total = both[0, layout.miss[0], layout.miss[0]]
    unexplained = max(total - by_all[0, 0, 0], 1e-12 * total)
    strength = by_instruments[0, 0, 0] / (len(kept) - controls) / (unexplained / (members - len(kept)))

    terms = independent(by_instruments[0], np.arange(TERMS), 1e-9 * total)
    if len(terms):
        coefficients[:, terms] = _solve(_block(by_instruments, terms, terms), by_instruments[:, terms, TERMS:])
    return DoseFit(coefficients, float(max(strength, 0.0)))


def _side_means(
    cross: Floats, layout: Layout, include_shadow: bool, rows: Callable[[Floats], Floats] = leave_one_out
) -> tuple[Floats, list[DoseFit]]:
    """Estimates on each of the `rows` made from the buckets, shape (rows, arms, values), for one side of the graph."""
    width = layout.width
    everyone = rows(cross[:, :, 0].sum(axis=1))
    trait_means = everyone / everyone[:, :1]
    estimates, fits = [], []
    for arm in range(cross.shape[1] // 2):
        measured, shadow = rows(cross[:, 2 * arm]), rows(cross[:, 2 * arm + 1])
        fit = fit_dose(measured, shadow, layout)
        both = measured + shadow
        averaged = (both if include_shadow else measured)[:, :1]
        mean = averaged / averaged[..., :1]
        estimate = mean[..., width:] - mean[..., layout.miss] @ fit.coefficients

        # At most one trait for every ten members, or fitting them adds more noise than it removes.
        traits = independent(both[0], np.r_[0, layout.traits], 0.0)[: 1 + int(both[0, 0, 0] // 10)]
        at_target = both[:, traits, width:] - _block(both, traits, layout.miss) @ fit.coefficients
        slopes = _solve(_block(both, traits, traits), at_target)
        estimates.append(estimate - (mean - trait_means[:, None])[..., traits] @ slopes)
        fits.append(fit)
    return np.concatenate(estimates, axis=1), fits


def dose(cross: Floats, layout: Layout, include_shadow: bool) -> tuple[Means, list[DoseFit]]:
    """`cross` is (buckets, sides, cells, width, width + values). Returns the first side's fits too.

    The error is a jackknife over buckets. It refits both stages, and unlike a sandwich it allows for the
    leverage of a few huge producers.
    """
    counts = cross[..., 0, 0]
    sizes = leave_one_out(counts.sum(axis=2))
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        sides = [_side_means(cross[:, side], layout, include_shadow) for side in range(cross.shape[1])]
    estimates = np.sum([shares[:, side, None, None] * means for side, (means, _) in enumerate(sides)], axis=0)
    by_cell = counts.sum(axis=1)
    return jackknife(estimates, by_cell[:, ::2] + include_shadow * by_cell[:, 1::2]), sides[0][1]


def curve_spread(cross: Floats, sways: Floats, fits: list[DoseFit], layout: Layout, include_shadow: bool) -> Floats:
    """Further rows of `Means.spread`, for the error of each arm's feedback curve, which no bucket shows.

    Moving `miss` by a sway is, to first order, moving the response by the sway times the coefficients. The estimator
    is linear in the response, so it is run with the sways in the responses' place. That allows for the second
    stage making up for a curve that is merely too steep.
    """
    counts = cross[..., 0, 0].sum(axis=(0, 2))
    totals = np.concatenate([cross[:, 0, :, :, : layout.width].sum(axis=0), sways], axis=2)
    moves = _side_means(totals[None], layout, include_shadow, np.asarray)[0][0].reshape(len(fits), -1, TERMS)
    spread = np.zeros((*moves.shape[:2], len(fits), cross.shape[-1] - layout.width))
    for arm, fit in enumerate(fits):
        spread[arm, :, arm] = moves[arm] @ fit.coefficients[0]
    return np.concatenate(spread) * counts[0] / counts.sum()
