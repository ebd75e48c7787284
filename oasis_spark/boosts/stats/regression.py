"""The regressions that `dose` is built from."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.stats.sums import block

# ----------------------------------------------------------------------------------------------------------------------
# Least squares from cross products, on many samples at once.
#
# A matrix of cross products, or Gram matrix, holds Σ column × column for each pair of columns. The first axis of every
# array runs over samples, such as a jackknife's. Sample 0 is the whole one, and decides which columns are redundant.


def independent(gram: Floats, columns: Ints, floor: float) -> Ints:
    """Return those of `columns`, in order, that the earlier ones do not already span."""
    left = gram[np.ix_(columns, columns)].copy()
    own = np.diag(left).copy()
    kept = []
    for k in range(len(columns)):
        if left[k, k] > max(1e-8 * own[k], floor):
            kept.append(k)
            left -= np.outer(left[k], left[k]) / left[k, k]
    return columns[kept]


def solve(grams: Floats, right: Floats) -> Floats:
    """Solve the normal equations of each sample."""
    # Leaving out a bucket can empty a column. The tiny ridge then gives it a coefficient of 0.
    ridge = 1e-12 * np.diag(np.maximum(np.abs(np.diag(grams[0])), 1e-200))
    # With one axis fewer than the grams, NumPy before 2 would take `right` for a vector for each sample.
    right = right[None] if right.ndim < grams.ndim else right
    return np.asarray(np.linalg.solve(grams + ridge, right), dtype=np.float64)


def partial_out(gram: Floats, columns: Ints) -> Floats:
    """Return the cross products of what least squares on `columns` leaves of every column."""
    if not len(columns):
        return gram
    return gram - gram[:, :, columns] @ solve(block(gram, columns, columns), gram[:, columns])


# ----------------------------------------------------------------------------------------------------------------------
# Two-stage least squares from cross products, on many samples at once.
#
# The model has dependent columns Y, exogenous controls C, endogenous columns X and instruments Z:
#
#     Y = C·γ + X·β + error,    where the error may go with X, but not with C or Z
#
# The controls are first taken out of every column, with `least_squares.partial_out`. By the Frisch–Waugh–Lovell theorem
# that leaves β as it is:
#
#     first stage     Π = (ZᵀZ)⁻¹ ZᵀX
#     second stage    β = (Πᵀ ZᵀX + penalty)⁻¹ Πᵀ ZᵀY
#
# With no penalty this is the usual estimator (Wooldridge, 2010). The first axis of every array runs over
# samples, and sample 0 is the whole one.


def first_stage(zz: Floats, zx: Floats) -> Floats:
    """Return the first stage's coefficients Πᵀ, with shape (samples, endogenous, instruments)."""
    return solve(zz, zx).swapaxes(1, 2)


def two_stage_least_squares(
    *, zz: Floats, zx: Floats, zy: Floats, penalty: Floats, refit_first_stage: bool = True
) -> Floats:
    """Return β from ZᵀZ, ZᵀX and ZᵀY, with shape (samples, endogenous, dependent).

    Unless the first stage is refitted, every sample uses the whole sample's Π.
    """
    pi = first_stage(zz, zx) if refit_first_stage else first_stage(zz[:1], zx[:1])
    return solve(pi @ zx + penalty, pi @ zy)


def effective_f(zz: Floats, zx: Floats) -> float:
    """Return the effective F of Montiel Olea and Pflueger (2013) for one endogenous column x, on the jackknife's
    samples.

        F = πᵀ ZᵀZ π / trace(ZᵀZ Var(π)),    where π is x's first stage

    Var(π) is the sandwich over buckets, so F allows for unequal variances and for clusters. Without either, it is the
    usual F.
    """
    if not zx.shape[1] or len(zx) < 3:
        return 0.0
    pi = solve(zz[:1], zx[0, :, None])[0, :, 0]
    scores = zx[1:] - zz[1:] @ pi  # each is minus its bucket's Σ instrument × residual
    explained, noise = pi @ zx[0], np.sum(scores.T * solve(zz[:1], scores.T)[0])
    return float(explained / max(noise, 1e-12 * explained)) if explained > 0 else 0.0


# ----------------------------------------------------------------------------------------------------------------------
# Poisson regression in which an observation may be a weighted sum of several rows.


_OBSERVATIONS_AT_ONCE = 4_000


def poisson_regression(
    x: Floats, starts: Ints, weight: Floats, observed: Floats, prior: Floats, ridge: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """Fit E[observed_k] = Σ weight · exp(β·x) over observation k's rows. `x` is (coefficients, rows).

    An observation's rows are together, and begin at its entry of `starts`. Each coefficient is drawn toward its `prior`
    with the weight of its `ridge`. The method is Fisher scoring with step halving, from `start`.

    Returns β, and its sandwich covariance, which assumes no Poisson variance.
    """
    ends = np.r_[starts[1:], x.shape[1]]

    def evaluate(beta: Floats) -> tuple[Floats, Floats, float]:
        by_row = weight * np.exp((beta @ x).clip(-60, 60))
        mean = np.add.reduceat(by_row, starts)
        return by_row, mean, float(mean.sum() - observed @ np.log(mean) + ridge @ (beta - prior) ** 2 / 2)

    def gram(by_row: Floats, scale: Floats) -> Floats:
        """Return Σ scale² · J Jᵀ over the observations, where J is the gradient of an observation's mean."""
        total = np.zeros((len(x), len(x)))
        for first in range(0, len(starts), _OBSERVATIONS_AT_ONCE):
            some = slice(first, first + _OBSERVATIONS_AT_ONCE)
            rows = slice(starts[first], ends[some][-1])
            gradients = x[:, rows] * by_row[rows]
            if len(starts) < len(by_row):
                gradients = np.add.reduceat(gradients, starts[some] - starts[first], axis=1)
            gradients *= scale[some]
            total += gradients @ gradients.T
        return total

    beta = start.copy()
    by_row, mean, loss = evaluate(beta)
    for _ in range(50):
        excess, information = observed / mean - 1, gram(by_row, mean**-0.5) + np.diag(ridge)
        score = x @ (by_row * np.repeat(excess, ends - starts)) - ridge * (beta - prior)
        step = np.linalg.solve(information, score)
        if step @ score < 1e-7 * len(observed):
            beta += step
            break
        while (trial := evaluate(beta + step))[2] > loss and np.abs(step).max() > 1e-12:
            step /= 2
        beta += step
        by_row, mean, loss = trial
    inverse = np.linalg.inv(information)
    return beta, inverse @ gram(by_row, observed / mean - 1) @ inverse


# ----------------------------------------------------------------------------------------------------------------------
# A quadratic spline with three knots that runs straight beyond them, and the basis for doses that is made of it.

TERMS = 3


@dataclass(frozen=True)
class Spline:
    """The first term is the straight line. Each of the others turns its slope from 0 to 1 between two knots."""

    knots: tuple[float, float, float]

    @classmethod
    def over(cls, values: Floats) -> Self:
        low, middle, high = np.quantile(values, [0.005, 0.5, 0.995]) if len(values) else (0.0, 0.0, 0.0)
        return cls((float(low), float(middle), float(high)))

    def _spans(self) -> list[tuple[float, float]]:
        return [(low, max(high - low, 1e-6)) for low, high in (self.knots[:2], self.knots[1:])]

    def terms(self, u: Floats) -> Floats:
        """Return the three terms of the basis, with shape (3, n)."""
        out = np.empty((TERMS, len(u)))
        out[0] = u - self.knots[1]
        for row, (low, width) in enumerate(self._spans(), 1):
            past = u - low
            inside = past.clip(0, width)
            out[row] = inside * (past - inside / 2) / width
        return out

    def slopes(self, u: Floats) -> Floats:
        return np.array([np.ones_like(u), *(((u - low) / width).clip(0, 1) for low, width in self._spans())])


@dataclass(frozen=True)
class DoseBasis:
    """B(dose): the spline in log(1 + dose / scale). Its results have the shape (members, TERMS)."""

    scale: float
    spline: Spline

    @classmethod
    def over(cls, usual: Floats) -> Self:
        positive = usual[usual > 0]
        scale = float(np.median(positive)) / 4 if len(positive) else 1.0
        return cls(scale, Spline.over(np.log1p(positive / scale)))

    def __call__(self, dose: Floats) -> Floats:
        return self.spline.terms(np.log1p(dose / self.scale)).T

    def change(self, dose: Floats, step: Floats) -> Floats:
        """Return B′(dose) · step."""
        return (self.spline.slopes(np.log1p(dose / self.scale)) / (self.scale + dose)).T * step[:, None]
