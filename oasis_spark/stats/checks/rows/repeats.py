"""Rows that were loaded twice. A busy day has more rows too, so this looks at how often identical rows occur.

Where rows are unique on other days, a copy shows as rows that repeat. Where they repeat anyway, as with a row for each
like, it shows in their parity: at least about half of them occur an odd number of times, and after a copy none does.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.common.arrays import Flags, Floats
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.stats.checks.rows.counts import DayCounts
from oasis_spark.stats.checks.rows.ledger import Gap

_ALARM = 1e-5  # for each day
_ODD, _HARDLY_ODD = 0.4, 0.1  # shares of the distinct rows
_UNIQUE, _CHANCE_REPEATS, _MANY_REPEATS = 0.005, 0.03, 0.05
_UNEVEN = 0.2  # between two groups' shares of repeated rows
_RETRIED, _RETRIES_RATIO = 0.01, 3.0  # a share of an arm's rows, and how many times another arm's share it must be


class Repeats(NamedTuple):
    """Each has an entry for each day."""

    found: Flags
    uneven: Flags  # and in some groups more than in others


def _looks_copied(distinct: Floats, repeated: Floats, odd: Floats) -> Flags:
    count = np.maximum(distinct, 1)
    cleanest = np.argsort(np.where(distinct > 0, (repeated + 1) / count, np.inf))
    cleanest = cleanest[: max(np.count_nonzero(distinct) // 3, 1)]
    usual = distinct[cleanest].sum()
    found = np.zeros(len(distinct), bool)
    if repeated[cleanest].sum() <= _UNIQUE * usual:
        chance = scipy.stats.binom.sf(repeated - 1, distinct, _CHANCE_REPEATS)
        found |= (repeated >= _MANY_REPEATS * count) & (chance < _ALARM)
    # Some tables have two rows for each member by their nature, but then not every pair is alike.
    if odd[cleanest].sum() >= _ODD * usual or not odd.any():
        found |= (odd <= _HARDLY_ODD * count) & (scipy.stats.binom.cdf(odd, distinct, _ODD) < _ALARM)
    return found


def _differ(distinct: Floats, marked: Floats) -> bool:
    """Whether the groups' shares of marked rows do."""
    marked, distinct = marked[distinct > 0], distinct[distinct > 0]
    if np.ptp(marked / distinct) < _UNEVEN:
        return False
    return bool(scipy.stats.chi2_contingency([marked, distinct - marked]).pvalue < _ALARM)


def check_repeats(counts: DayCounts) -> Repeats:
    figures = np.array([counts.distinct, counts.repeated, counts.odd])
    found = _looks_copied(*figures.sum(axis=2))
    for cell in np.flatnonzero(counts.distinct.any(axis=0)):
        found |= _looks_copied(*figures[:, :, cell])
    uneven = np.zeros(len(found), bool)
    for day in np.flatnonzero(found):
        uneven[day] = _differ(counts.distinct[day], counts.odd[day])
    return Repeats(found, uneven)


def uneven_retries(counts: DayCounts, arms: list[str]) -> Gap | None:
    """Find an arm whose rows repeat on every day, where another arm's hardly do.

    Rows that are alike by chance grow likelier in proportion to a member's activity, so that is allowed for.
    """
    distinct, repeated, sizes = (
        each[MEASURED] + each[SHADOW]
        for each in (counts.distinct.sum(axis=0), counts.repeated.sum(axis=0), counts.sizes)
    )
    if not (distinct.all() and sizes.all()):
        return None
    shares, activity = repeated / distinct, distinct / sizes
    high, low = shares.argmax(), shares.argmin()
    by_chance = _RETRIES_RATIO * max(activity[high] / activity[low], 1) * (repeated[low] + 1) / distinct[low]
    if shares[low] > _MANY_REPEATS or shares[high] < max(_RETRIED, by_chance):
        return None
    dispersion = float(counts.dispersion.max())  # one busy member can repeat many rows
    chance = scipy.stats.poisson.sf(repeated[high] / dispersion - 1, by_chance * distinct[high] / dispersion)
    return Gap([f'arm "{arm}"' for arm in arms], shares) if chance < _ALARM else None
