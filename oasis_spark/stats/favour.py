"""Whether a treatment has come to favour other producers than it did.

A producer's tilt t is its rank among the producers by mean score under a treatment, less its rank under the control.
Ranks make the scores' units irrelevant. Each producer's consumers are split into two halves, A and B, whose noise is
independent, so a product of the halves' tilts reads a square without that noise. With t before and t′ after:

    turnover = Σ (t′_A − t_A)(t′_B − t_B) / Σ (t_A·t_B + t′_A·t′_B)

It is 0 if the same producers are favoured, and 2 if the opposite ones are. It is 1 if they are unrelated, and also if
the treatment was switched off.
"""

import statistics
from collections.abc import Sequence

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.common.arrays import Floats
from oasis_spark.common.records import Record

_LEAST_PRODUCERS = 50
_CHANGED = 0.4  # a turnover that a change of the ranker must clearly pass
_CLEARLY = 3.0  # standard errors
_UNUSUAL = 2.0  # times the turnover that the experiment has at other times


class Turnover(Record):
    share: float
    std_error: float

    def is_change(self, at_other_times: Sequence["Turnover"]) -> bool:
        """Say whether the ranker changed.

        One that favours the newest producers, say, has some turnover all the time.
        """
        usual = statistics.median(each.share for each in at_other_times) if len(at_other_times) > 1 else 0.0
        return self.share - _CLEARLY * self.std_error > _CHANGED and self.share > _UNUSUAL * usual


def _tilts(scores: Floats) -> Floats:
    ranks = scipy.stats.rankdata(scores, axis=0)
    return np.asarray(ranks[..., 1:] - ranks[..., :1])


def turnover(before: Floats, after: Floats) -> Turnover | None:
    """Return the turnover of the treatment that has the clearest, or None if none is seen to favour anyone.

    Both arrays hold mean scores, with shape (producers, halves, arms), and NaN where there is none.
    """
    is_whole = np.isfinite(before + after).all(axis=(1, 2))
    if is_whole.sum() < _LEAST_PRODUCERS:
        return None
    old, new = _tilts(before[is_whole]), _tilts(after[is_whole])
    found = []
    for moved, favour in zip((new - old).prod(axis=1).T, (old.prod(axis=1) + new.prod(axis=1)).T, strict=True):
        if favour.sum() > _CLEARLY * favour.std() * np.sqrt(len(favour)):
            share = moved.sum() / favour.sum()
            error = np.linalg.norm(moved - share * favour) / favour.sum()
            found.append(Turnover(share=float(share), std_error=float(error)))
    return max(found, key=lambda each: each.share - _CLEARLY * each.std_error, default=None)


WINDOW_DAYS = 3


def day_of_change(totals: Floats, counts: Floats) -> int | None:
    """Return the first day after an abrupt change, if there is one, by comparing the days on either side of each.

    `totals` are sums of scores, with shape (days, producers, halves, arms). `counts` lacks the last axis.
    """

    def means(start: int) -> Floats:
        days = slice(start, start + WINDOW_DAYS)
        with np.errstate(invalid="ignore"):
            return np.asarray(totals[days].sum(axis=0) / counts[days].sum(axis=0)[..., None])

    splits = range(WINDOW_DAYS, len(totals) - WINDOW_DAYS + 1)
    found = {day: each for day in splits if (each := turnover(means(day - WINDOW_DAYS), means(day)))}
    if not found:
        return None
    day = max(found, key=lambda day: found[day].share - found[day].std_error)
    others = [each for other, each in found.items() if abs(other - day) >= WINDOW_DAYS]
    return day if found[day].is_change(others) else None
