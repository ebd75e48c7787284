"""Days on which a group lacks rows that the other groups have.

A treatment may change how many rows its members have, and more on some days than on others. So only a sudden dip
counts: against two other groups, against the days beside it, and against the group's own usual level.
"""

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used
from numpy.lib.stride_tricks import sliding_window_view

from oasis_spark.common.arrays import Flags, Floats
from oasis_spark.stats.checks.rows.counts import LISTS_EVERYONE, DayCounts

_ALARM = 0.001  # for a whole table
_UNLISTED = 0.05  # of a group's members, in a table that lists everyone
# How low a group must fall, as a share of its usual level, and the share that it must be clearly below:
_DIP, _COLLAPSE = (0.75, 0.9), (0.2, 0.5)
_NEARBY_DAYS = 3
_REGULAR = 1.02  # the mean square of a member's rows, over the square of their mean
_REFERENCE_NOISE = 1.5  # the usual level is itself estimated, from a few days


def _unlisted(counts: DayCounts, alarm: float) -> Flags:
    """In a table that lists everyone, a group's missing members are no effect of the treatment."""
    sizes, members = counts.sizes, counts.members
    shares = members / np.maximum(sizes, 1)
    # Busy members all have events too, but not the same number of rows each.
    is_regular = counts.clustered | (counts.squares * members <= _REGULAR * counts.sampled_rows**2)
    is_listed = (shares >= LISTS_EVERYONE) & is_regular
    listed, of = (members * is_listed).sum(axis=1, keepdims=True), (sizes * is_listed).sum(axis=1, keepdims=True)
    chance = scipy.stats.hypergeom.cdf(members, sizes + of, members + listed, sizes)
    return np.asarray((of > 0) & is_listed.any(axis=0) & (shares < 1 - _UNLISTED) & (chance < alarm))


def _dips(own: Floats, other: Floats, dispersion: Floats, even: float, alarm: float) -> Flags:
    """One group's rows against another's, on the days that the other has. `even` is the ratio of their sizes."""

    def falls(ratio: Floats | float, level: float, depth: tuple[float, float]) -> Flags:
        low, clearly = depth
        share = clearly * ratio / (1 + clearly * ratio)
        chance = scipy.special.betainc(other / dispersion, own / dispersion + 1, 1 - share)  # a binomial's lower tail
        return np.asarray((own < low * ratio * other) & (own < low * level) & (chance < alarm))

    ratios = own / other
    # The highest of the days before, or of those after, whichever is lower. Beyond either end, the groups are even.
    nearby = sliding_window_view(np.pad(ratios, _NEARBY_DAYS), _NEARBY_DAYS).max(axis=1)
    before, after = nearby[: len(ratios)].copy(), nearby[-len(ratios) :].copy()
    before[0] = after[-1] = even
    beside = np.minimum(before, after)
    usual, level = (np.quantile(each, 0.5, method="higher") for each in (ratios, own))
    return falls(np.minimum(usual, beside), level, _DIP) | falls(min(ratios.max(), even), own.max(), _COLLAPSE)


def _dipping(volume: Floats, dispersion: Floats, sizes: Floats, alarm: float) -> Flags:
    present = np.flatnonzero(volume.any(axis=0))  # a group with no row at all was left out of the export
    against = np.zeros(volume.shape, int)
    for other in present:
        days = np.flatnonzero(volume[:, other] >= np.median(volume[volume[:, other] > 0, other]) / 4)
        for own in present[present != other]:
            even = max(sizes[own], 1) / max(sizes[other], 1)
            spread = _REFERENCE_NOISE * dispersion[days][:, [own, other]].max(axis=1)
            against[days, own] += _dips(volume[days, own], volume[days, other], spread, even, alarm)
    return against >= np.clip(len(present) - 1, 1, 2)


def lacking(counts: DayCounts) -> Flags:
    """Shape (days, cells). A count of members is steadier than one of rows, unless they come in clusters."""
    alarm = _ALARM / (np.count_nonzero(counts.rows.any(axis=1)) * len(counts.sizes))
    found = _unlisted(counts, alarm) | _dipping(counts.rows, counts.dispersion, counts.sizes, alarm)
    if not counts.clustered:
        found |= _dipping(counts.members, np.ones_like(counts.members), counts.sizes, alarm)
    return found
