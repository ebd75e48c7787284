"""How the response answers to one kind of feedback, for `dose` on observed feedback.

A producer's feedback H is split in two. `shifts` reads the shift from the consumers who had no boost:

    G = H + shift_0      its supply: what it would get under the control, behaving as it now does
    X = H − G            the first round: what the experiment did to its feedback, with its behaviour held still

A producer who gets more may post more, or stay, and so get more again. That moves G and not X, so the slope of the
response on X includes the whole loop. Both have the terms of H, and the first of those times each moderator.

    (1)  Y = X·b + G·γ + controls + error                  by least squares, without the moderators' terms
    (2)  Y = X·β + controls + error                        by two-stage least squares, with a ridge penalty
    (3)  G = X·κ + controls + error                        likewise

The controls have a constant for each arm. (2) gives the slopes. The instruments fix how much feedback matters far
better than the shape of the curve, so the penalty draws H's other terms toward b. It draws the moderators' terms toward 0.
κ·γ is the part of β that goes through supply.

X and G share the noise of one reading, which would bias (2) and (3) where the instruments are weak. So the first stage
holds G fixed. That is right only if supply does not answer. So with z for how clearly it does, the first stage takes
out the share 9 / (9 + z²) of what G explains of X, which goes to 0 as members are added.

A design with no pool has only luck for an instrument, and luck moves the reading of G. There X is H itself, and G is left
out, so the loop is too.

Every array's first axis runs over the jackknife's samples.
"""

from dataclasses import dataclass

import numpy as np

from oasis_spark.arrays import Floats, Ints
from oasis_spark.inference.marginals import FEEDBACK_TERMS, LOG_TERM
from oasis_spark.inference.means import jackknife_variance, z_scores
from oasis_spark.inference.observed_columns import ObservedLayout
from oasis_spark.inference.sums import block
from oasis_spark.inference.two_stage import effective_f, independent, partial_out, solve

_SHAPE_MEMBERS = 200.0  # how many members' worth of least squares the penalty on the curve's shape is
_CLEAR_LOOP = 9.0  # the z² at which the first stage holds G half fixed


@dataclass(frozen=True)
class Regression:
    """Cross products about each arm's means, of what the controls leave of every column."""

    gram: Floats  # (samples, regressors, width)
    layout: ObservedLayout
    instruments: Ints  # those that are not redundant
    members: float
    spare_members: float  # beyond one for each control and instrument

    @classmethod
    def of(cls, within: Floats, members: float, layout: ObservedLayout) -> "Regression":
        controls = np.r_[layout.traits, layout.controls]
        candidates = np.r_[controls, layout.main_instruments, layout.other_instruments]
        kept = independent(within[0], candidates, 1e-12 * members)
        is_control = np.isin(kept, controls)
        return cls(partial_out(within, kept[is_control]), layout, kept[~is_control], members, members - len(kept))

    def distinct(self, columns: Ints) -> Ints:
        return independent(self.gram[0], columns, 1e-12 * self.members)

    def least_squares(self, predictors: Ints, targets: Ints) -> Floats:
        """Shape (samples, predictors, targets). A redundant predictor gets 0."""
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
    # Of one slope of log supply on the log first round:
    loop_slope: float = 0.0
    loop_variance: float = np.inf


def _supply_slope(regression: Regression, zx: Floats, supply: Ints) -> Floats:
    """One slope of log supply on the log first round, for everyone. `zx` is ZᵀX with G held fixed."""
    gram, z = regression.gram, regression.instruments
    direction = solve(block(gram, z, z), zx[..., [LOG_TERM]])[..., 0]
    explained = np.sum(direction[0] * zx[0, :, LOG_TERM])
    return np.sum(direction * gram[:, z, supply[LOG_TERM]], axis=1) / max(explained, 1e-300)


def _penalty(xx: Floats, members: float, moderators: Floats) -> Floats:
    """On the shape, it is least squares' own normal matrix for what H's first term leaves of the others."""
    penalty, shape = np.zeros_like(xx), slice(0, FEEDBACK_TERMS)
    beyond_first = xx - np.outer(xx[LOG_TERM], xx[LOG_TERM]) / max(xx[LOG_TERM, LOG_TERM], 1e-300)
    penalty[shape, shape] = _SHAPE_MEMBERS / members * beyond_first[shape, shape]
    penalty[FEEDBACK_TERMS:, FEEDBACK_TERMS:] = moderators
    return penalty


def fit_response(regression: Regression, kind: int, moderators_penalty: Floats) -> Response:
    """Equations (1) to (3)."""
    gram, layout, z = regression.gram, regression.layout, regression.instruments
    x, y, supply = layout.exposure[kind], layout.values, layout.supply[kind]
    plain_x, plain_supply = x[:FEEDBACK_TERMS], supply[:FEEDBACK_TERMS]
    b, gamma = np.split(regression.least_squares(np.r_[plain_x, plain_supply], y), [FEEDBACK_TERMS], axis=1)
    slopes, kappa = np.zeros((len(gram), len(x), len(y))), np.zeros((len(gram), len(x), len(plain_supply)))
    fitted = np.flatnonzero(np.isin(x, regression.distinct(x)))
    if LOG_TERM not in fitted:
        return Response(slopes, kappa, 0 * gamma, None)
    if not len(z) or regression.spare_members <= len(x):
        return Response(slopes, kappa, 0 * gamma, 0.0)

    by_supply = regression.least_squares(supply, x)
    zx, zx_by_supply = block(gram, z, x), block(gram, z, supply) @ by_supply
    xx = block(gram[0], x, x) - block(gram[0], x, supply) @ by_supply[0]
    loop = _supply_slope(regression, zx - zx_by_supply, supply) if len(supply) else np.zeros(len(gram))
    loop_z, loop_variance = float(z_scores(loop)[0]), float(jackknife_variance(loop))
    zx = zx - _CLEAR_LOOP / (_CLEAR_LOOP + loop_z**2) * zx_by_supply
    first_stage = solve(block(gram, z, z), zx[..., fitted]).swapaxes(1, 2)
    normal = first_stage @ zx[..., fitted] + block(_penalty(xx, regression.members, moderators_penalty), fitted, fitted)
    slopes[:, fitted] = solve(normal, first_stage @ (block(gram, z, y) - block(gram, z, plain_x) @ b))
    slopes[:, :FEEDBACK_TERMS] += b
    kappa[:, fitted] = solve(normal, first_stage @ block(gram, z, plain_supply))
    main = np.isin(z, layout.main_instruments)
    first_stage_f = effective_f(block(gram, z[main], z[main]), zx[:, main, LOG_TERM])
    return Response(slopes, kappa, gamma, first_stage_f, float(loop[0]), loop_variance)
