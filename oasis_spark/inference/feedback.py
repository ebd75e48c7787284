"""The feedback that an edge is expected to deliver at a given probability, and the doses built from it."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from oasis_spark.arrays import Floats
from oasis_spark.inference.spline import TERMS, Spline

DOSES = ("served", "target", "unsteered", "usual")


def sample_size(members: float, arms: int) -> float:
    """How many of an arm's edges fit its curve. More members shrink the standard error, so the curve must keep up."""
    return max(100_000, min(members, 2_000_000 / arms))


@dataclass(frozen=True)
class EdgeRows:
    """Outgoing edges of one arm's members. The last axis of every array runs over edges."""

    p: Floats  # (arms, edges): the probability under each arm
    served: Floats
    consumer_arm: NDArray[np.integer]  # -1 outside the arms
    same_cluster: NDArray[np.bool_]
    producer_degree: Floats
    consumer_degree: Floats
    strength: Floats

    def __getitem__(self, index: Any) -> "EdgeRows":
        return EdgeRows(*(getattr(self, field.name)[..., index] for field in fields(self)))


def _plain_traits(rows: EdgeRows) -> Floats:
    return np.log([rows.producer_degree, rows.consumer_degree, np.maximum(rows.strength, 1e-12)])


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

    def terms(self, p: Floats) -> Floats:
        return self.spline.terms(np.log(np.maximum(p, self.floor)))

    def expected(self, rows: EdgeRows) -> Floats:
        """Shape (1 + arms, edges): feedback at the served probability, then at each arm's."""
        probabilities = [rows.served, *rows.p]
        terms = [self.terms(p) for p in probabilities]
        shape, *by_arm = self.coefficients[: TERMS * len(terms)].reshape(-1, TERMS)
        level = self.coefficients[-4:-1] @ _plain_traits(rows) + self.coefficients[-1]
        for coefficients, arm_terms in zip(by_arm, terms[1:], strict=True):
            level += coefficients @ arm_terms
        pairs = zip(terms, probabilities, strict=True)
        return np.array([np.exp(np.minimum(level + shape @ t, self.ceiling)) * (p > 0) for t, p in pairs])

    @classmethod
    def fit(cls, rows: EdgeRows, pair: NDArray[np.integer], weight: Floats, feedback: Floats) -> Self | None:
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
        blank = cls(Spline.over(log_p), floor, np.empty(0), 0.0)
        x = np.vstack([*(blank.terms(p) for p in [rows.served, *rows.p]), _plain_traits(rows), np.ones(len(pair))])
        centre = np.r_[x[:-1].mean(axis=1), 0.0]
        x -= centre[:, None]
        beta = _poisson(x, pair, weight, observed / unit)
        ceiling = float((beta @ x).max() + np.log(unit) + 5)
        beta[-1] += np.log(unit) - beta @ centre
        return cls(blank.spline, floor, beta, ceiling)


def _poisson(x: Floats, pair: NDArray[np.integer], weight: Floats, observed: Floats) -> Floats:
    """Fisher scoring with step halving. A slight pull toward feedback ∝ p settles what the data cannot."""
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
        score = jacobian @ ((observed - mean) / root) - ridge * (beta - prior)
        step = np.linalg.solve(jacobian @ jacobian.T + ridge * np.eye(len(x)), score)
        if step @ score < 1e-7 * len(observed):
            return beta + step
        while (trial := evaluate(beta + step))[2] > loss and np.abs(step).max() > 1e-12:
            step /= 2
        beta += step
        by_row, mean, loss = trial
    return beta


def edge_doses(rows: EdgeRows, curve: Curve | None, arm: int, shares: Floats) -> Floats:
    """Shape (4, edges): each edge's term of its producer's `DOSES`. Without a curve, feedback is strength × p.

    `shares` is the chance that a consumer is served each arm's ranking, before any compensation.
    """
    expected = curve.expected(rows) if curve else np.vstack([rows.served, rows.p]) * rows.strength
    served, by_arm = expected[0], expected[1:]
    unsteered = by_arm[0].copy()
    for other in range(1, len(by_arm)):
        np.copyto(unsteered, by_arm[other], where=rows.consumer_arm == other)
    # A consumer in the producer's own cluster always shares its arm.
    usual = np.where(rows.same_cluster, by_arm[arm], shares @ by_arm)
    return np.array([served, by_arm[arm], unsteered, usual])


def ranking_shares(arm_members: Floats, members: float) -> Floats:
    """The share of members served each arm's ranking. Everyone outside the treatments gets the control's."""
    shares = np.asarray(arm_members, dtype=float) / members
    shares[0] = 1 - shares[1:].sum()
    return shares
