"""The feedback that an edge is expected to deliver at a given probability, and the doses built from it."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oasis_spark.arrays import Floats, Ints
from oasis_spark.inference.spline import TERMS, Spline

# A sway is how far a dose moves when the curve moves by its own standard error, in the producer's `direction`.
DOSES = ("served", "target", "unsteered", "usual", "served_sway", "target_sway")
_PLAIN = 4  # coefficients of both degrees and the strength, then the intercept


def directions(arms: int) -> int:
    """How many coefficients a curve has, and so in how many independent directions it can be wrong."""
    return TERMS * (1 + arms) + _PLAIN


def sample_size(members: float, arms: int, chosen: int | None) -> float:
    """How many of an arm's edges fit its curve. Unless chosen, it grows with the members until the driver is full."""
    return chosen or max(100_000, min(members, 2_000_000 / arms))


@dataclass(frozen=True)
class EdgeRows:
    """Outgoing edges of one arm's members. The last axis of every array runs over edges."""

    p: Floats  # (arms, edges): the probability under each arm
    served: Floats
    consumer_arm: Ints  # -1 outside the arms
    same_cluster: NDArray[np.bool_]
    producer_degree: Floats
    consumer_degree: Floats
    strength: Floats

    def __getitem__(self, index: Any) -> "EdgeRows":
        return EdgeRows(*(getattr(self, field.name)[..., index] for field in fields(self)))


@dataclass(frozen=True)
class Curve:
    """E[feedback] = exp(traits·β + s(log p)), where s is a spline: a power of p that may bend.

    The traits hold the same spline of every arm's probability. So s is learnt only from which of them was
    served, and that was randomised.
    """

    spline: Spline
    floor: float  # smaller probabilities count as this, since they can be 0
    coefficients: Floats  # s, each arm's spline, the plain traits, the intercept
    ceiling: float  # on the exponent, against wild extrapolation
    errors: Floats  # (coefficients, directions): times its transpose, the coefficients' covariance

    def columns(self, rows: EdgeRows) -> Floats:
        """Shape (coefficients, edges)."""
        terms = [self.spline.terms(np.log(np.maximum(p, self.floor))) for p in [rows.served, *rows.p]]
        plain = np.log([rows.producer_degree, rows.consumer_degree, np.maximum(rows.strength, 1e-12)])
        return np.vstack([*terms, plain, np.ones(len(rows.served))])

    def expected(self, rows: EdgeRows, columns: Floats | None = None) -> Floats:
        """Shape (1 + arms, edges): feedback at the served probability, then at each arm's."""
        x = self.columns(rows) if columns is None else columns
        shapes = self.coefficients[:TERMS] @ x[:-_PLAIN].reshape(1 + len(rows.p), TERMS, x.shape[1])
        exponent = np.minimum(shapes + self.coefficients[TERMS:] @ x[TERMS:], self.ceiling)
        return np.exp(exponent) * (np.vstack([rows.served, rows.p]) > 0)

    def sway(self, columns: Floats, arm: int, direction: Ints) -> Floats:
        """Shape (2, edges): the relative change in feedback at the served probability, and at the arm's."""
        step = self.errors.take(direction, axis=1)
        level = np.einsum("ce,ce->e", step[TERMS:], columns[TERMS:])
        shapes = [columns[TERMS * k : TERMS * (k + 1)] for k in (0, 1 + arm)]
        return np.array([level + np.einsum("ce,ce->e", step[:TERMS], terms) for terms in shapes])

    @classmethod
    def fit(cls, rows: EdgeRows, pair: Ints, weight: Floats, feedback: Floats) -> Self | None:
        """Poisson regression, or None if there is no feedback to learn from.

        An edge has a row for each run. `pair` numbers the edges, `weight` is the run's share of the days, and
        `feedback` repeats the edge's total over all runs, which is fitted as the weighted sum of its rows.
        """
        shown = (rows.served > 0) & (weight > 0)
        rows, weight = rows[shown], weight[shown]
        _, first, pair = np.unique(pair[shown], return_index=True, return_inverse=True)
        observed = feedback[shown][first]
        if not observed.any():
            return None
        unit = observed.mean()
        log_p = np.log(rows.served)
        floor = float(np.exp(np.quantile(log_p, 0.001))) / 100
        blank = cls(Spline.over(log_p), floor, np.empty(0), 0.0, np.empty(0))
        x = blank.columns(rows)
        centre = np.r_[x[:-1].mean(axis=1), 0.0]
        x -= centre[:, None]
        beta, errors = _poisson(x, pair, weight, observed / unit)
        ceiling = float((beta @ x).max() + np.log(unit) + 5)
        beta[-1] += np.log(unit) - beta @ centre
        errors[-1] -= centre @ errors
        return cls(blank.spline, floor, beta, ceiling, errors)


def _poisson(x: Floats, pair: Ints, weight: Floats, observed: Floats) -> tuple[Floats, Floats]:
    """The coefficients, and the symmetric root of their sandwich covariance, which assumes no Poisson variance.

    Fisher scoring with step halving. A slight pull toward feedback ∝ p settles what the data cannot.
    """
    prior = np.r_[1.0, np.zeros(len(x) - 1)]
    ridge = 0.01
    one_run = len(observed) == len(pair)
    if one_run:
        observed, add_up = observed[pair], None
    else:
        add_up = sparse.csr_array((np.ones(len(pair)), (np.arange(len(pair)), pair)))

    def total(by_row: Floats) -> Floats:
        return by_row if add_up is None else by_row @ add_up

    def evaluate(beta: Floats) -> tuple[Floats, Floats, float]:
        by_row = weight * np.exp((beta @ x).clip(-60, 60))
        mean = total(by_row)
        return by_row, mean, float(mean.sum() - observed @ np.log(mean) + ridge * np.sum((beta - prior) ** 2) / 2)

    beta = np.zeros(len(x))
    by_row, mean, loss = evaluate(beta)
    for _ in range(50):
        root = np.sqrt(mean)
        jacobian = x * root if one_run else total(x * by_row) / root
        residual, information = (observed - mean) / root, jacobian @ jacobian.T + ridge * np.eye(len(x))
        score = jacobian @ residual - ridge * (beta - prior)
        step = np.linalg.solve(information, score)
        if step @ score < 1e-7 * len(observed):
            beta += step
            break
        while (trial := evaluate(beta + step))[2] > loss and np.abs(step).max() > 1e-12:
            step /= 2
        beta += step
        by_row, mean, loss = trial
    jacobian *= residual
    inverse = np.linalg.inv(information)
    variances, axes = np.linalg.eigh(inverse @ (jacobian @ jacobian.T) @ inverse)
    return beta, axes * np.sqrt(variances.clip(0)) @ axes.T


def edge_doses(rows: EdgeRows, curve: Curve | None, arm: int, shares: Floats, direction: Ints) -> Floats:
    """Shape (DOSES, edges): each edge's term of its producer's. Without a curve, feedback is strength × p.

    `shares` is the chance that a consumer is served each arm's ranking, before any compensation.
    """
    if curve:
        columns = curve.columns(rows)
        expected, sway = curve.expected(rows, columns), curve.sway(columns, arm, direction)
    else:
        expected, sway = np.vstack([rows.served, rows.p]) * rows.strength, np.zeros((2, 1))
    served, by_arm = expected[0], expected[1:]
    unsteered = by_arm[0].copy()
    for other in range(1, len(by_arm)):
        np.copyto(unsteered, by_arm[other], where=rows.consumer_arm == other)
    # A consumer in the producer's own cluster always shares its arm.
    usual = np.where(rows.same_cluster, by_arm[arm], shares @ by_arm)
    return np.array([served, by_arm[arm], unsteered, usual, served * sway[0], by_arm[arm] * sway[1]])


def ranking_shares(arm_members: Floats, members: float) -> Floats:
    """The share of members served each arm's ranking. Everyone outside the treatments gets the control's."""
    shares = np.asarray(arm_members, dtype=float) / members
    shares[0] = 1 - shares[1:].sum()
    return shares
