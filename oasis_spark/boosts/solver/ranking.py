"""Logged requests, put through a real sort: each candidate's attention, and how steeply that follows its score."""

from dataclasses import dataclass

import numpy as np

from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.compiled import compiled

_NUDGE = 1.25  # the boost at which steepness is measured
_LOTS = 8  # of candidates. They take turns to be nudged, so that most of an item's rivals stay put


@compiled
def _attention(starts: Ints, producer: Ints, scores: Floats, boosts: Floats, places: Floats, cap: int) -> Floats:
    """Keep each request's best items in `top`, in order, as its candidates go by."""
    got, top = np.zeros(len(scores)), np.empty(len(places) + 1, np.int64)
    best = np.empty(len(places) + 1)
    for request in range(len(starts) - 1):
        shown = 0
        for item in range(starts[request], starts[request + 1]):
            score = scores[item] * boosts[item]
            if not scores[item] > 0 or (shown == len(places) and score < best[shown - 1]):
                continue
            # The item takes a new place at the bottom or, if its producer has its cap, that producer's lowest place.
            at, own = shown, 0
            for place in range(shown if cap < len(places) else 0):
                own += producer[top[place]] == producer[item]
                if own == cap:
                    at = place
                    break
            if at < shown and score <= best[at]:
                continue
            shown = min(shown + (at == shown), len(places))
            while at and (best[at - 1], producer[top[at - 1]]) < (score, producer[item]):
                best[at], top[at] = best[at - 1], top[at - 1]
                at -= 1
            best[at], top[at] = score, item
        for place in range(shown):
            got[top[place]] = places[place]
    return got


@dataclass(frozen=True)
class Layout:
    """What a feed does with a sorted list."""

    places: tuple[float, ...]  # the attention at each position that a candidate can fill
    cap: int | None  # on the items of one producer


@dataclass(frozen=True)
class Requests:
    """Request k's candidates are the items from `starts[k]` up to `starts[k + 1]`."""

    starts: Ints
    producer: Ints  # of each item, as a hash that differs from one request to the next. It also breaks ties
    layout: Layout

    def attention(self, scores: Floats, boosts: Floats | None = None) -> Floats:
        """Return each item's attention. One whose score is 0 or NaN was no candidate for this ranker."""
        places, boosts = np.array(self.layout.places, float), np.ones(len(scores)) if boosts is None else boosts
        # Copies, since Numba compiles again for arrays that are read-only or of another width.
        whole = (np.array(each, np.int64) for each in (self.starts, self.producer))
        return _attention(*whole, np.array(scores), np.array(boosts), places, self.layout.cap or len(places))

    def nudged_attention(self, scores: Floats) -> Floats:
        """Return the total attention of the items when each is boosted a little, and when each is lowered as much."""
        totals = np.zeros(2)
        for lot in range(_LOTS):
            raised, lowered = self.producer % _LOTS == lot, self.producer % _LOTS == (lot + 1) % _LOTS
            got = self.attention(scores, np.select([raised, lowered], [_NUDGE, 1 / _NUDGE], 1.0))
            totals += got[raised].sum(), got[lowered].sum()
        return totals


def steepness(nudged_attention: Floats) -> float:
    """Return the power of a small boost by which attention grows."""
    more, less = nudged_attention
    return float(np.log(more / less) / np.log(_NUDGE**2)) if less > 0 else 0.0
