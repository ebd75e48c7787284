"""The model of `dose` on observed feedback, for one kind of feedback: its regression columns, and its fit."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from oasis_spark.boosts.stats.doses import Doses
from oasis_spark.boosts.stats.members import BoostedMembers, Observed
from oasis_spark.boosts.stats.moderators import SIZE, Moderation
from oasis_spark.boosts.stats.received import ANY_TERM, FEEDBACK_TERMS, LOG_TERM, ShiftReader, feedback_basis, moderated
from oasis_spark.boosts.stats.regression import effective_f, independent, partial_out, solve, two_stage_least_squares
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.grouped import row_products, sums_by_index
from oasis_spark.groups import cells
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.stats.sums import Batch, Reduction, block, cross_products
from oasis_spark.stats.variance import jackknife_variance, z_scores

# ----------------------------------------------------------------------------------------------------------------------
# The regression columns of `dose` on observed feedback. `first_round` says how each is used.
#
#     role      1 for a measured member, less its arm's mean
#     rise      how far a launch of its arm would move its exposure on the first run's edges, relative to `usual`
#     luck      the same for the chance of which consumers fell in which arm
#     v         its jitter
#
# Rise and luck are 0 after a pilot.


@dataclass(frozen=True)
class ObservedPositions:
    """The positions of each kind of column. The first column is the constant."""

    features: Ints  # all that describes a member before the experiment
    controls: Ints
    plain_instruments: Ints
    size_instruments: Ints  # each of those times size
    other_instruments: Ints
    contrasts: Ints  # randomised, and so no part of a well-fitted response's residuals
    endog: Ints  # (kinds, terms): X, the first round, or else the feedback itself
    supply: Ints  # (kinds, terms): G. It has no term in a design that steers nobody
    values: Ints
    shifts: Ints  # (arms, kinds, terms). Only their totals are kept

    @property
    def exog(self) -> Ints:
        return np.r_[self.features, self.controls]

    @property
    def main_instruments(self) -> Ints:
        """Return the positions of the instruments that the first-stage F is for."""
        return np.r_[self.plain_instruments, self.size_instruments]

    @property
    def plain_supply(self) -> Ints:
        """Return the positions of G without its products with the moderators, with shape (kinds, terms)."""
        return self.supply[:, :FEEDBACK_TERMS]

    @property
    def regressors(self) -> int:
        """Return how many columns come before the values."""
        return int(self.values[0])

    @property
    def width(self) -> int:
        """Return the number of columns, without the shifts."""
        return self.regressors + len(self.values)


@dataclass(frozen=True)
class ObservedColumns(Reduction):
    """Its sums are kept apart from those that all estimators share, since it needs none by cell:

    observed_cross    (buckets, sides, regressors, width), over all cells
    observed_totals   (buckets, sides, arms, every column)
    """

    moderation: Moderation
    readers: list[ShiftReader]  # for each kind of feedback
    own_arm_only: bool
    steered: bool  # the design has a pool
    dose_scale: float  # of the first run's `usual`
    measured_shares: Floats  # of each arm's members
    jitter_variance: float  # among the measured
    example: BoostedMembers  # none at all, which shows how many columns of each kind they have

    @classmethod
    def fit(cls, sample: BoostedMembers, observed: Observed, steered: bool) -> Self:
        weighting, moderation = observed.weighting, observed.moderation
        producers, arms = sample[sample.side == PRODUCER_SIDE], weighting.arms
        usual, measured = Doses.of(producers).usual, cells.is_measured(producers.cell)
        sizes = np.bincount(producers.cell, minlength=cells.cell_count(arms))
        predictors = _predictors(producers, moderation(producers.degree, producers.tilts, producers.moderators))
        return cls(
            moderation=moderation,
            readers=[
                ShiftReader.fit(received, producers.cell, predictors, scale, arms)
                for received, scale in zip(producers.received, weighting.scales, strict=True)
            ],
            own_arm_only=weighting.own_arm_only,
            steered=steered,
            dose_scale=float(np.median(usual[usual > 0])) / 2 if (usual > 0).any() else 1.0,
            measured_shares=sizes[cells.MEASURED] / np.maximum(sizes[cells.MEASURED] + sizes[cells.SHADOW], 1),
            jitter_variance=float(np.sum(producers.jitter**2) / max(measured.sum(), 1)),
            example=sample[:0],
        )

    @property
    def terms(self) -> int:
        """Count the terms of one kind of feedback: those of H, and the first of them times each moderator."""
        return FEEDBACK_TERMS + self.moderation.width

    def _design(self, members: BoostedMembers, g: Floats) -> list[Floats]:
        """Return the controls, the three kinds of instrument, and the contrasts.

        An instrument is something drawn at random, with a mean of 0, times something that the draw cannot have changed.
        """
        size, others, v = g[:, [SIZE]], g[:, SIZE + 1 :], members.jitter
        doses = Doses.of(members)
        rise, luck = (
            (dose - doses.usual) / (doses.usual + self.dose_scale) for dose in (doses.target, doses.unsteered)
        )
        controls = np.column_stack([size, size**2, rise, rise[:, None] * g, size * others, others**2])
        if not self.steered:
            return [controls, luck[:, None], luck[:, None] * size, luck[:, None] * others, np.empty((len(g), 0))]

        measured = cells.is_measured(members.cell)
        role = measured - self.measured_shares[members.arm]
        by_arm = role[:, None] * (members.arm[:, None] == np.arange(len(self.measured_shares)))
        drawn, treated = np.c_[v, role * rise], by_arm[:, 1:]
        tilts, given = g[:, self.moderation.tilt_columns], g[:, self.moderation.given_columns]
        tilted = treated * tilts if tilts.shape[1] else tilts
        return [
            controls,
            np.column_stack([drawn, treated]),
            np.column_stack([drawn, treated]) * size,
            np.column_stack([row_products(drawn, others), tilted, row_products(treated, given)]),
            np.column_stack([by_arm[:, 0], (v**2 - self.jitter_variance) * measured]),
        ]

    def _blocks(self, members: BoostedMembers, features: Floats, values: Floats) -> list[Floats]:
        """Return an array for each field of `ObservedPositions`, whose first axis runs over members."""
        g = self.moderation(members.degree, members.tilts, members.moderators)
        predictors, each = _predictors(members, g), np.arange(len(g))
        pairs = list(zip(self.readers, members.received, strict=True))
        received = np.stack([feedback_basis(kind.total, reader.scale) for reader, kind in pairs], axis=1)
        shifts = np.stack([reader(kind, members.cell, predictors) for reader, kind in pairs], axis=2)
        if self.steered:
            first_round = -shifts[each, members.arm if self.own_arm_only else 0]
            exposure, supply = moderated(first_round, g[:, None]), moderated(received - first_round, g[:, None])
        else:
            exposure, supply = moderated(received, g[:, None]), received[..., :0]
        # After a pilot, size could be its effect, so size is only a control.
        before = np.c_[features, g[:, SIZE + 1 :]]
        return [before, *self._design(members, g), exposure, supply, values, moderated(shifts, g[:, None, None])]

    @cached_property
    def positions(self) -> ObservedPositions:
        nobody, places, start = self.example, [], 1
        for part in self._blocks(
            nobody, np.c_[nobody.covariates, nobody.design_features, nobody.design_features**2], nobody.values
        ):
            size = int(np.prod(part.shape[1:]))
            places.append(np.arange(start, start + size).reshape(part.shape[1:]))
            start += size
        return ObservedPositions(*places)

    def sums_by_bucket(self, batch: Batch) -> dict[str, Floats]:
        positions, arms, key = self.positions, len(self.measured_shares), batch.row * batch.sides + batch.members.side
        order = np.argsort(key, kind="stable")
        members, shared, key = batch.members[order], batch.columns[order], key[order]
        parts = self._blocks(members, shared[:, batch.positions.features], shared[:, batch.positions.values])
        columns = np.column_stack([np.ones(len(key)), *(part.reshape(len(key), -1) for part in parts)])

        cuts = np.searchsorted(key, np.arange(batch.buckets * batch.sides + 1))
        cross = cross_products(columns[:, : positions.regressors], columns[:, : positions.width], cuts)
        totals = sums_by_index(key * arms + members.arm, columns, len(cross) * arms)
        return {
            "observed_cross": cross.reshape(batch.buckets, batch.sides, positions.regressors, -1),
            "observed_totals": totals.reshape(batch.buckets, batch.sides, arms, -1),
        }


def _predictors(members: BoostedMembers, g: Floats) -> Floats:
    """Return the columns from which δ is predicted."""
    return np.column_stack([np.ones(len(g)), g, g[:, SIZE] ** 2, members.jitter])


# ----------------------------------------------------------------------------------------------------------------------
# How the response answers to one kind of feedback, for `dose` on observed feedback.
#
# A producer's feedback H is split in two. `shifts` reads the shift from the consumers who had no boost:
#
#     G = H + shift_0      its supply: what it would get under the control, behaving as it now does
#     X = H − G            the first round: what the experiment did to its feedback, with its behaviour held still
#
# A producer who gets more may post more, or stay, and so get more again. That moves G and not X, so the slope of the
# response on X includes the whole loop. Both have the terms of H, and the first of those times each moderator.
#
#     (1)  Y = X·b + G·γ + controls + error                  by least squares, without the moderators' terms
#     (2)  Y = X·β + controls + error                        by two-stage least squares, with a ridge penalty
#     (3)  G = X·κ + controls + error                        likewise
#
# The controls have a constant for each arm. (2) gives the slopes. The instruments fix how much feedback matters far
# better than the shape of the curve, so the penalty draws H's other terms toward b. It draws the moderators' terms
# toward 0. κ·γ is the part of β that goes through supply.
#
# X and G share the noise of one reading, which would bias (2) and (3) where the instruments are weak. So the first
# stage holds G fixed. That is right only if supply does not answer. Let k be one slope of log supply on the log first
# round, z its size in standard errors, and ρ the least-squares slope of the first round on log supply. The first stage
# then fits
#
#     X̃ = (X − h·(what G explains of X))·(1 + h·ρ·k·z² / (z² + 2)),    h = 9 / (9 + z²)
#
# The second factor puts back the part of supply's answer that the first took out. If there is a loop, X̃ goes to X as
# members are added.
#
# A design with no pool has only luck for an instrument, and luck moves the reading of G. There X is H itself, and G is
# left out, so the loop is too.
#
# Every array's first axis runs over the jackknife's samples.

_SHAPE_MEMBERS = 200.0  # how many members' worth of least squares the penalty on the curve's shape is
_CLEAR_LOOP = 9.0  # the z² at which the first stage holds G half fixed
_LIKELY_LOOP = 2.0  # the z² at which half of supply's answer is put back
_AT_THE_MARGIN = 3.0  # about how many members' any or none the first round must decide, for that term to be fitted


def _without_idle_terms(gram: Floats, positions: ObservedPositions) -> Floats:
    """Empty H's term for whether there was any feedback, where nearly everyone gets some. It then gets no slope.

    Its X and G are then each other's negative, and one or two members would decide a slope of any size.
    """
    for x, supply in zip(positions.endog[:, ANY_TERM], positions.supply[:, ANY_TERM : ANY_TERM + 1], strict=True):
        if partial_out(gram[:1], supply)[0, x, x] < _AT_THE_MARGIN:
            gram[:, np.r_[x, supply]] = gram[:, :, np.r_[x, supply]] = 0.0
    return gram


@dataclass(frozen=True)
class Regression:
    """Cross products about each arm's means, of what the controls leave of every column."""

    gram: Floats  # (samples, regressors, width)
    positions: ObservedPositions
    instruments: Ints  # those that are not redundant
    members: float
    spare_members: float  # beyond one for each control and instrument

    @classmethod
    def of(cls, within: Floats, members: float, positions: ObservedPositions) -> "Regression":
        controls = positions.exog
        candidates = np.r_[controls, positions.main_instruments, positions.other_instruments]
        kept = independent(within[0], candidates, 1e-12 * members)
        is_control = np.isin(kept, controls)
        gram = _without_idle_terms(partial_out(within, kept[is_control]).copy(), positions)
        return cls(gram, positions, kept[~is_control], members, members - len(kept))

    def distinct(self, columns: Ints) -> Ints:
        return independent(self.gram[0], columns, 1e-12 * self.members)

    def least_squares(self, predictors: Ints, targets: Ints) -> Floats:
        """Return the coefficients, with shape (samples, predictors, targets). A redundant predictor gets 0."""
        kept, slopes = self.distinct(predictors), np.zeros((len(self.gram), len(predictors), len(targets)))
        if len(kept):
            slopes[:, np.isin(predictors, kept)] = solve(block(self.gram, kept, kept), block(self.gram, kept, targets))
        return slopes


@dataclass(frozen=True)
class Response:
    slopes: Floats  # β, shape (samples, terms, values)
    supply_slopes: Floats  # κ, shape (samples, terms, the terms of H in G)
    gamma: Floats  # γ, shape (samples, the terms of H in G, values)
    first_stage_f: float | None  # None where X is 0 for everyone, so that nothing needs fitting
    # Of k:
    loop_slope: float = 0.0
    loop_variance: float = np.inf


@dataclass(frozen=True)
class _FirstStage:
    zx: Floats  # Zᵀ·X̃, where X̃ is X with G held fixed as far as the loop allows
    xx: Floats  # XᵀX with G held wholly fixed, on the whole sample
    loop: Floats  # k, on each sample. It is 0 where there is no G

    @classmethod
    def of(cls, regression: Regression, x: Ints, supply: Ints) -> "_FirstStage":
        gram, z = regression.gram, regression.instruments
        by_supply = regression.least_squares(supply, x)
        zx, zx_by_supply = block(gram, z, x), block(gram, z, supply) @ by_supply
        xx = block(gram[0], x, x) - block(gram[0], x, supply) @ by_supply[0]
        if not len(supply):
            return cls(zx, xx, np.zeros(len(gram)))
        log_supply, log_first_round = supply[LOG_TERM], (zx - zx_by_supply)[0, :, LOG_TERM]
        direction = solve(block(gram[:1], z, z), log_first_round[:, None])[0, :, 0]
        loop = gram[:, z, log_supply] @ direction / max(float(direction @ log_first_round), 1e-300)
        z_squared = z_scores(loop)[0] ** 2
        held = _CLEAR_LOOP / (_CLEAR_LOOP + z_squared)
        rho = gram[0, x[LOG_TERM], log_supply] / max(gram[0, log_supply, log_supply], 1e-300)
        put_back = held * z_squared / (z_squared + _LIKELY_LOOP) * np.clip(rho * loop, -0.5, 0.5)
        return cls((zx - held * zx_by_supply) * (1 + put_back)[:, None, None], xx, loop)


def _penalty(xx: Floats, members: float, moderators: Floats) -> Floats:
    """Return the matrix of the penalty.

    On the shape, it is least squares' own normal matrix for what H's first term leaves of the others.
    """
    penalty, shape = np.zeros_like(xx), slice(0, FEEDBACK_TERMS)
    beyond_first = xx - np.outer(xx[LOG_TERM], xx[LOG_TERM]) / max(xx[LOG_TERM, LOG_TERM], 1e-300)
    penalty[shape, shape] = _SHAPE_MEMBERS / members * beyond_first[shape, shape]
    penalty[FEEDBACK_TERMS:, FEEDBACK_TERMS:] = moderators
    return penalty


def fit_response(regression: Regression, kind: int, moderators_penalty: Floats) -> Response:
    """Fit equations (1) to (3), for one kind of feedback."""
    gram, positions, z = regression.gram, regression.positions, regression.instruments
    x, y, supply = positions.endog[kind], positions.values, positions.supply[kind]
    plain_x, plain_supply = x[:FEEDBACK_TERMS], positions.plain_supply[kind]  # without the moderators' terms
    b, gamma = np.split(regression.least_squares(np.r_[plain_x, plain_supply], y), [len(plain_x)], axis=1)  # (1)

    beta, kappa = np.zeros((len(gram), len(x), len(y))), np.zeros((len(gram), len(x), len(plain_supply)))
    fitted = np.flatnonzero(np.isin(x, regression.distinct(x)))
    if LOG_TERM not in fitted:
        return Response(beta, kappa, 0 * gamma, None)
    if not len(z) or regression.spare_members <= len(x):
        return Response(beta, kappa, 0 * gamma, 0.0)

    first = _FirstStage.of(regression, x, supply)
    zx, penalty = first.zx[..., fitted], _penalty(first.xx, regression.members, moderators_penalty)
    slopes_of = partial(
        two_stage_least_squares,
        zz=block(gram, z, z),
        zx=zx,
        penalty=block(penalty, fitted, fitted),
        # A jackknife that refits the first stage counts its noise twice. Only the bias of a fit with no G needs that.
        refit_first_stage=not len(supply),
    )
    # (2) is fitted to what b leaves of Y, so that the penalty draws β toward b.
    beta[:, fitted] = slopes_of(zy=block(gram, z, y) - block(gram, z, plain_x) @ b)
    beta[:, : len(plain_x)] += b
    kappa[:, fitted] = slopes_of(zy=block(gram, z, plain_supply))  # (3)

    main = np.isin(z, positions.main_instruments)
    first_stage_f = effective_f(block(gram, z[main], z[main]), zx[:, main, LOG_TERM])
    return Response(beta, kappa, gamma, first_stage_f, float(first.loop[0]), float(jackknife_variance(first.loop)))
