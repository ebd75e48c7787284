"""What both forms of `dose` share."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self, TypeVar

import numpy as np

from oasis_spark.boosts.stats.members import ArmEdges, BoostedMembers
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.stats.estimators import Aggregates
from oasis_spark.stats.sums import member_counts
from oasis_spark.stats.variance import leave_one_out

# ----------------------------------------------------------------------------------------------------------------------
# Doses: the feedback that a producer is expected to get, under each of four ways of ranking for its consumers.


@dataclass(frozen=True)
class Doses:
    """An entry for each edge or, once those are summed, for each producer."""

    served: Floats  # under the design
    target: Floats  # if every consumer had the producer's arm
    unsteered: Floats  # with consumers in their arms, and no compensation
    usual: Floats  # the mean of `unsteered` over all assignments
    # How far the first two move when the feedback curve moves by one standard error, in the producer's `direction`.
    served_sensitivity: Floats
    target_sensitivity: Floats

    @classmethod
    def of(cls, members: BoostedMembers) -> Self:
        return cls(**{field.name: members.sums[field.name] for field in fields(cls)})


def edge_doses(edges: ArmEdges) -> Doses:
    """Return each edge's term of its producer's doses. Without a curve, feedback is strength × p."""
    rows, curve, arm = edges.rows, edges.curve, edges.arm
    if edges.pilot:  # there is no probability but the one that was served
        served, nothing = rows.served * rows.strength, np.zeros(len(rows.served))
        return Doses(served, served, served, served, nothing, nothing)
    if curve:
        terms = curve.terms(rows)
        served, by_arm = curve.expected(rows, terms)
        served_change, target_change = curve.relative_changes(terms, arm, edges.direction)
    else:
        served, by_arm = rows.served * rows.strength, rows.p * rows.strength
        served_change = target_change = np.zeros(len(served))
    unsteered = by_arm[0].copy()
    for other in range(1, len(by_arm)):
        np.copyto(unsteered, by_arm[other], where=rows.consumer_arm == other)
    return Doses(
        served=served,
        target=by_arm[arm],
        unsteered=unsteered,
        # A consumer in the producer's own cluster always shares its arm.
        usual=np.where(rows.same_cluster, by_arm[arm], edges.shares @ by_arm),
        served_sensitivity=served * served_change,
        target_sensitivity=by_arm[arm] * target_change,
    )


# ----------------------------------------------------------------------------------------------------------------------
# What both forms of `dose` report of their fitted response to feedback.


@dataclass(frozen=True)
class ResponseCurve:
    coefficients: Floats  # β, shape (samples, terms, values). 0 for a column that no instrument moves
    first_stage_f: float | None  # None where x is 0 for everyone, so that nothing needs fitting
    misfits: Floats | None = None  # of `misfits`


def misfits(gram: Floats, contrasts: Ints, left: Floats, members: float) -> Floats:
    """Return what a fit leaves unexplained of each randomised contrast, shape (samples, contrasts, responses).

    `left` is Σ contrast × residual. The result compares members one standard deviation above a contrast's mean with
    those one below, so for measured against shadow members it is the difference between their mean residuals.
    """
    return 2 * left / np.sqrt(gram[0, contrasts, contrasts] * members)[:, None]


# ----------------------------------------------------------------------------------------------------------------------
# For `dose`, a bipartite graph's sides are fitted apart, and weighted by their sizes.

MEMBERS_PER_FEATURE = 10  # with fewer, fitting a feature adds more noise than it removes

Details = TypeVar("Details")


def over_sides(data: Aggregates, one_side: Callable[[Floats], tuple[Floats, Details]]) -> tuple[Floats, Details]:
    """Estimate each side of the graph by itself, and combine the results.

    `one_side` takes a side's cross products, and returns its estimates on the samples of `leave_one_out`.

    Returns the estimates over all sides, and whatever else `one_side` returned for the first.
    """
    sizes = leave_one_out(member_counts(data.cross_by_side).sum(axis=2))
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        results = [one_side(data.cross_by_side[:, side]) for side in range(len(data.sides))]
    weighted = [shares[:, side, None, None] * estimates for side, (estimates, _) in enumerate(results)]
    return np.sum(weighted, axis=0), results[0][1]
