"""Two-stage least squares from cross products, on many samples at once.

The model has responses Y, controls C, endogenous columns X and instruments W:

    Y = C·γ + X·β + error,    where the error may go with X, but not with C or W

With P_A for the projection on the columns of A, and Z = [C, W] for all the exogenous columns:

    β = (Xᵀ (P_Z − P_C) X)⁻¹ Xᵀ (P_Z − P_C) Y
    F = (xᵀ (P_Z − P_C) x / number of instruments) / (xᵀ (I − P_Z) x / (members − number of columns in Z))

F is the first stage's, for x, the first column of X. The first axis of every array runs over samples, such as a
jackknife's. Sample 0 is the whole one: it gives F, and decides which columns are redundant.
"""

from dataclasses import dataclass

import numpy as np

from oasis_spark.arrays import Floats, Ints
from oasis_spark.inference.sums import block


@dataclass(frozen=True)
class TwoStageFit:
    coefficients: Floats  # β, shape (samples, endogenous, responses). 0 for a column that no instrument moves
    first_stage_f: float | None  # None where x is 0 for everyone, so that nothing needs fitting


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


def solve(grams: Floats, right: Floats) -> Floats:
    """The normal equations of each sample."""
    # Leaving out a bucket can empty a column. The tiny ridge then gives it a coefficient of 0.
    ridge = 1e-12 * np.diag(np.maximum(np.abs(np.diag(grams[0])), 1e-200))
    return np.asarray(np.linalg.solve(grams + ridge, right), dtype=np.float64)


def two_stage_least_squares(
    *, zz: Floats, zx: Floats, zy: Floats, xx: float, controls: int, members: float
) -> TwoStageFit:
    """From ZᵀZ, ZᵀX, ZᵀY and xᵀx. The first `controls` columns of Z are the controls, and the rest instruments."""
    endogenous = zx.shape[2]
    coefficients = np.zeros((len(zz), endogenous, zy.shape[2]))
    if xx <= 1e-18 * members:
        return TwoStageFit(coefficients, None)
    exogenous = independent(zz[0], np.arange(zz.shape[1]), 1e-18 * members)
    kept_controls = exogenous[exogenous < controls]
    instruments = len(exogenous) - len(kept_controls)
    if not instruments or members <= len(exogenous) + endogenous:
        return TwoStageFit(coefficients, 0.0)

    def projected(columns: Ints) -> tuple[Floats, Floats]:
        """Xᵀ P X and Xᵀ P Y, where P projects on these columns of Z."""
        first_stage = solve(block(zz, columns, columns), zx[:, columns]).swapaxes(1, 2)
        products = first_stage @ np.concatenate([zx, zy], axis=2)[:, columns]
        return products[..., :endogenous], products[..., endogenous:]

    xx_by_all, xy_by_all = projected(exogenous)
    xx_by_controls, xy_by_controls = projected(kept_controls)
    xx_by_instruments, xy_by_instruments = xx_by_all - xx_by_controls, xy_by_all - xy_by_controls

    unexplained = max(xx - xx_by_all[0, 0, 0], 1e-12 * xx)
    first_stage_f = xx_by_instruments[0, 0, 0] / instruments / (unexplained / (members - len(exogenous)))

    identified = independent(xx_by_instruments[0], np.arange(endogenous), 1e-9 * xx)
    if len(identified):
        gram = block(xx_by_instruments, identified, identified)
        coefficients[:, identified] = solve(gram, xy_by_instruments[:, identified])
    return TwoStageFit(coefficients, float(max(first_stage_f, 0.0)))
