"""What an estimator is, and the plain ones that any kind of design can use."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.stats.specification import Metric, Specification
from oasis_spark.stats.sums import Encoder, Positions, Reduction, Sums, block, column_totals, member_counts
from oasis_spark.stats.variance import Means, jackknife, leave_one_out, welch_errors

# ----------------------------------------------------------------------------------------------------------------------
# What an estimator declares, what it is given, and what it returns.


class DesignSums(Protocol):
    """Sums that a kind of design keeps for its own estimators, and that are not over members."""

    def within(self, level: int) -> Self:
        """Return those for one level of a segment."""


@dataclass(frozen=True)
class Aggregates:
    """An experiment's sums, on the sides of the graph that some metrics are averaged over."""

    sums: Sums
    encoder: Encoder
    spec: Specification
    sides: tuple[int, ...]
    design_sums: DesignSums | None = None

    @property
    def positions(self) -> Positions:
        return self.encoder.positions

    @property
    def metrics(self) -> list[Metric]:
        return [metric for metric in self.spec.metrics if self.spec.sides_of(metric) == self.sides]

    @property
    def has_producers(self) -> bool:
        """Say whether these sides have producers. A bipartite graph's consumers have no exposure."""
        return PRODUCER_SIDE in self.sides

    @cached_property
    def cross_by_side(self) -> Floats:
        """Return the cross products, with shape (buckets, sides, cells, regressors, width).

        It is a view, since a copy could take gigabytes.
        """
        return self.sums.cross[:, self.sides[0] : self.sides[-1] + 1]

    @cached_property
    def cross(self) -> Floats:
        """Return the cross products over all these sides, with shape (buckets, cells, regressors, width)."""
        return self.cross_by_side[:, 0] if len(self.sides) == 1 else self.cross_by_side.sum(axis=1)

    @property
    def counts(self) -> Floats:
        """Count the members, with shape (sides, cells)."""
        return member_counts(self.cross_by_side).sum(axis=0)


@dataclass(frozen=True)
class Fallback:
    """An estimator cannot be trusted on these data, so its rows hold the numbers of another."""

    estimator: str
    reason: str


class NewcomerCorrection(Protocol):
    """What an estimator adds to the newcomers' own responses, from what it learnt on the known members."""

    def totals(self, own: Floats, everyone: Floats, data: Aggregates) -> Floats:
        """Return what to add to each arm's totals, on the jackknife's samples.

        The arguments are sums of the columns that the kind of design gave the newcomers. `own` is over each arm's,
        scaled up to all arms, and `everyone` is over all of them.
        """

    def with_errors(self, means: Means, data: Aggregates, shares: Floats, members: float) -> Means:
        """Add any error that the jackknife misses. `shares` are the arms' parts of all, and `members` the divisor."""


@dataclass(frozen=True)
class Fit:
    """An estimator's result. A subclass adds whatever its diagnostics need."""

    means: Means | Fallback

    @property
    def is_weak(self) -> bool:
        """Say whether the data were too thin for the estimator's own model."""
        return isinstance(self.means, Fallback)

    @property
    def newcomer_correction(self) -> NewcomerCorrection | None:
        return None

    @property
    def cell_weights(self) -> Floats | None:
        """Return each cell's weight in each arm's mean, shape (sides, arms, cells), unless it just pools its groups."""
        return None


class Estimator(ABC):
    name: ClassVar[str]  # in the settings and in effects.csv
    description: ClassVar[str]  # one sentence, for a reader of the reports
    # The groups of `cells` whose responses it averages. The first is the one that it compares.
    groups: ClassVar[tuple[slice, ...]] = (MEASURED,)

    def reduction(self, preview: Any) -> Reduction:
        """Declare the columns and the sums that it needs. It may fix their scales from the kind's `Preview`."""
        return Reduction()

    def is_available(self, data: Aggregates) -> bool:
        """Say whether it can be fitted on these data. If not, it has no rows."""
        return True

    @abstractmethod
    def fit(self, data: Aggregates) -> Fit:
        """Estimate each arm's mean, if everyone had that arm, of every column of `positions.values`."""


Registry = Mapping[str, Estimator]  # by name, in the order of the rows of effects.csv


def choose_headline(wanted: str, available: Collection[str]) -> str:
    """Return the wanted estimator's name if it is available, and otherwise the first that is."""
    return wanted if wanted in available else next(iter(available))


# ----------------------------------------------------------------------------------------------------------------------
# One group's mean in each arm, less what the covariates X explain (CUPED). `unadjusted` and `classic` share it.
#
#     mean_r = Ȳ_r − θ·(X̄_r − X̄),    θ = Cov(X)⁻¹ Cov(X, Y)
#
# θ and X̄ are taken over that group of every arm together.


def group_means(data: Aggregates, group: slice) -> Means:
    """Return one group's mean in each arm.

    `group` is `cells.MEASURED` or `cells.SHADOW`. Buckets hold whole clusters, so they are the unit where needed.
    """
    return means_by_bucket(data, group) if data.spec.clustered else _means_by_member(data, group)


def covariate_slopes(cross: Floats, x: Ints, y: Ints) -> Floats:
    """Return θ for the columns `x` and `y`, from the cross products of all the members compared."""
    totals = column_totals(cross)
    centred = cross[x] - np.outer(totals[x], totals) / member_counts(cross)
    return np.linalg.pinv(centred[:, x], rcond=1e-10, hermitian=True) @ centred[:, y]


def adjusted_means(cross: Floats, x: Ints, y: Ints) -> Floats:
    """Return mean_r on each of the jackknife's samples, from one group's cross products by bucket and arm."""
    theta = covariate_slopes(cross.sum(axis=(0, 1)), x, y)
    totals, counts = leave_one_out(column_totals(cross)), leave_one_out(member_counts(cross))[..., None]
    with np.errstate(invalid="ignore", divide="ignore"):
        means = totals / counts
        overall = totals.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    return means[..., y] - (means - overall)[..., x] @ theta


def means_by_bucket(data: Aggregates, group: slice) -> Means:
    """Return the group's means, with the error from a jackknife over buckets."""
    positions, cross = data.positions, data.cross[:, group]
    return jackknife(adjusted_means(cross, positions.covariates, positions.values), member_counts(cross))


def _means_by_member(data: Aggregates, group: slice) -> Means:
    """Return the group's means with the member as the unit. That is Welch's test on Y − θ·X, exactly."""
    x, y = data.positions.covariates, data.positions.values
    by_arm = data.cross[:, group].sum(axis=0)
    squares = data.sums.squares[list(data.sides)].sum(axis=0)[group]
    theta = covariate_slopes(by_arm.sum(axis=0), x, y)
    counts, totals = member_counts(by_arm), column_totals(by_arm)

    # The means and the cross products of Y − θ·X:
    means = (totals[:, y] - totals[:, x] @ theta) / counts[:, None]
    mixed = theta.T @ block(by_arm, x, y)
    products = squares - mixed - mixed.swapaxes(1, 2) + theta.T @ block(by_arm, x, x) @ theta

    errors = welch_errors(means, products, np.diagonal(squares, axis1=1, axis2=2), counts)
    return Means(means + totals[:, x].sum(axis=0) / counts.sum() @ theta, errors, counts - 1)


# ----------------------------------------------------------------------------------------------------------------------
# unadjusted: the mean response of arm r's measured members, as if the design had hit every target.
#
#     μ_r = Ȳ(measured, r) − θ·(X̄(measured, r) − X̄(measured))
#
# X is any covariates, and θ is as in `group_means`.


class Unadjusted(Estimator):
    name = "unadjusted"
    description = "Measured members as they are, with no correction for missed targets."

    def fit(self, data: Aggregates) -> Fit:
        return Fit(group_means(data, MEASURED))


# ----------------------------------------------------------------------------------------------------------------------
# classic: the mean response of arm r's shadow members, whose exposure was not steered.
#
#     μ_r = Ȳ(shadow, r) − θ·(X̄(shadow, r) − X̄(shadow))
#
# X is any covariates, and θ is as in `group_means`.


class Classic(Estimator):
    name = "classic"
    description = "Shadow members: what an ordinary A/B test would report."
    groups = (SHADOW,)

    def is_available(self, data: Aggregates) -> bool:
        return data.spec.has_shadow and bool(data.counts.sum(axis=0)[SHADOW].min() >= 2)

    def fit(self, data: Aggregates) -> Fit:
        return Fit(group_means(data, SHADOW))


# ----------------------------------------------------------------------------------------------------------------------
# network: the effect that an ordinary A/B test misses.
#
#     network = the headline's effect − classic's effect
#
# It is made of two other estimates and can never be the headline, so it is not in the registry.

NETWORK = "network"
NETWORK_DESCRIPTION = "The total effect minus classic: the part that an ordinary A/B test misses."


def classic_to_subtract(data: Aggregates, headline: Means, classic: Means) -> Means:
    """Return the means of `classic` in a form that can be subtracted from the headline's.

    A headline such as `dose` uses the shadow members too, so then the difference is taken bucket by bucket.
    """
    return means_by_bucket(data, SHADOW) if headline.by_bucket else classic


def descriptions(names: Collection[str], estimators: Registry) -> dict[str, str]:
    """Return a sentence on each estimator among these names."""
    known = {name: estimator.description for name, estimator in estimators.items()} | {NETWORK: NETWORK_DESCRIPTION}
    return {name: sentence for name, sentence in known.items() if name in names}
