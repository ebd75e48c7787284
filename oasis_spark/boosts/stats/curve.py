"""The feedback that an edge is expected to deliver at a given probability."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from oasis_spark.boosts.stats.regression import TERMS, Spline, poisson_regression
from oasis_spark.common.arrays import Flags, Floats, Ints

_SHAPE = slice(0, TERMS)  # the coefficients of s
_FEATURES = slice(TERMS, None)  # those of β
_PLAIN = 4  # the last of those: both degrees, the strength and the intercept


def direction_count(arms: int) -> int:
    """Return how many coefficients a curve has, and so in how many independent directions it can be wrong."""
    return TERMS * (1 + arms) + _PLAIN


def curve_sample_size(members: float, copies: int, chosen: int | None) -> float:
    """Return how many of an arm's edges its curve is fitted on.

    Unless it is chosen, that grows with the members until the driver is full.

    `copies` is how many times that many rows the driver must hold: one for each arm and run.
    """
    return chosen or min(max(members, 100_000), 2_000_000 / copies)


@dataclass(frozen=True)
class EdgeRows:
    """Outgoing edges of one arm's members. The last axis of every array runs over edges."""

    p: Floats  # (arms, edges): the probability under each arm
    served: Floats
    consumer_arm: Ints  # NO_ARM outside the arms
    same_cluster: Flags
    producer_degree: Floats
    consumer_degree: Floats
    strength: Floats

    @classmethod
    def none(cls, arms: int) -> Self:
        numbers = np.zeros(0)
        return cls(np.zeros((arms, 0)), numbers, np.zeros(0, int), np.zeros(0, bool), numbers, numbers, numbers)

    def __getitem__(self, index: Any) -> "EdgeRows":
        return EdgeRows(*(getattr(self, field.name)[..., index] for field in fields(self)))


@dataclass(frozen=True)
class Curve:
    """E[feedback] = exp(features·β + s(log p)), where s is a spline: a power of p that may bend.

    The features hold the same spline of every arm's probability. So s is learnt only from which of them was
    served, and that was randomised.
    """

    spline: Spline
    floor: float  # smaller probabilities count as this, since they can be 0
    coefficients: Floats  # s, each arm's spline, the plain features, the intercept
    ceiling: float  # on the exponent, against wild extrapolation
    errors: Floats  # (coefficients, directions): times its transpose, the coefficients' covariance

    def columns(self, rows: EdgeRows) -> Floats:
        """Return the curve's regressors, with shape (coefficients, edges)."""
        terms = [self.spline.terms(np.log(np.maximum(p, self.floor))) for p in [rows.served, *rows.p]]
        plain = np.log([rows.producer_degree, rows.consumer_degree, np.maximum(rows.strength, 1e-12)])
        return np.vstack([*terms, plain, np.ones(len(rows.served))])

    def expected(self, rows: EdgeRows, columns: Floats) -> tuple[Floats, Floats]:
        """Return the expected feedback at the served probability, shape (edges,), and at each arm's, shape (arms,
        edges).
        """
        splines = columns[:-_PLAIN].reshape(1 + len(rows.p), TERMS, columns.shape[1])
        level = self.coefficients[_FEATURES] @ columns[_FEATURES]
        exponent = np.minimum(self.coefficients[_SHAPE] @ splines + level, self.ceiling)
        feedback = np.exp(exponent) * (np.vstack([rows.served, rows.p]) > 0)
        return feedback[0], feedback[1:]

    def relative_changes(self, columns: Floats, arm: int, direction: Ints) -> tuple[Floats, Floats]:
        """Return the change in log feedback, at the served probability and at the arm's, over one standard error."""
        step = self.errors.take(direction, axis=1)
        level = np.einsum("ce,ce->e", step[_FEATURES], columns[_FEATURES])
        at_served, at_arm = columns[_SHAPE], columns[TERMS * (1 + arm) : TERMS * (2 + arm)]
        return (
            level + np.einsum("ce,ce->e", step[_SHAPE], at_served),
            level + np.einsum("ce,ce->e", step[_SHAPE], at_arm),
        )

    @classmethod
    def fit(cls, rows: EdgeRows, pair: Ints, weight: Floats, feedback: Floats) -> Self | None:
        """Fit the curve by Poisson regression, or return None if there is no feedback to learn from.

        An edge has a row for each run. `pair` numbers the edges, `weight` is the run's share of the days, and
        `feedback` repeats the edge's total over all runs, which is fitted as the weighted sum of its rows.
        """
        shown = (rows.served > 0) & (weight > 0)
        rows, weight = rows[shown], weight[shown]
        _, first, pair = np.unique(pair[shown], return_index=True, return_inverse=True)
        observed = feedback[shown][first]
        if not observed.any():
            return None
        scale = observed.mean()
        log_p = np.log(rows.served)
        floor = float(np.exp(np.quantile(log_p, 0.001))) / 100
        blank = cls(Spline.over(log_p), floor, np.empty(0), 0.0, np.empty(0))
        x = blank.columns(rows)
        centre = np.r_[x[:-1].mean(axis=1), 0.0]
        x -= centre[:, None]
        prior = np.r_[1.0, np.zeros(len(x) - 1)]  # feedback in proportion to p
        beta, errors = poisson_regression(x, pair, weight, observed / scale, prior)
        ceiling = float((beta @ x).max() + np.log(scale) + 5)
        beta[-1] += np.log(scale) - beta @ centre
        errors[-1] -= centre @ errors
        return cls(blank.spline, floor, beta, ceiling, errors)
