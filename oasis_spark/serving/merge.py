"""Placement's merge: one list from several rankers' lists, in which each measured producer has its launch position.

1. An item whose producer is measured in an arm claims its position in that arm's list. It is not shown if that list
   lacks it. This goes for the control too.
2. Where two items claim one position, a coin picks the one that gets it. The loser takes the nearest position that
   nobody claims, and a second coin says whether it looks up or down first.
3. All other items of the control's list fill what is left, in their order.

Say that t is measured in the treatment and c in the control, and that a, b and d are not measured:

    control     a  b  c  t  d
    treatment   t  d  a  b  c
    merged      t  a  c  b  d
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from xxhash import xxh64_intdigest

from oasis_spark.groups.cells import NO_ARM
from oasis_spark.serving.rule import SEED

Item = TypeVar("Item")
Claim = tuple[int, int, Item]  # a position from 0, the arm whose list has the item there, and the item
WHO_WINS, WHICH_WAY = 0, 1  # the two coins


class Coins(Protocol):
    def __getitem__(self, key: tuple[int, int, int], /) -> float:
        """Return a number in [0, 1) for a claim's position, its arm, and WHO_WINS or WHICH_WAY."""


class HashedCoins:
    """The coins of one request. They come from a hash, so that the same arguments always give the same list."""

    def __init__(self, salt: bytes, consumer: bytes, request: bytes) -> None:
        self._start = b"%scoin:%s:%s" % (salt, consumer, request)

    def __getitem__(self, key: tuple[int, int, int], /) -> float:
        position, arm, coin = key
        return (xxh64_intdigest(b"%s:%d:%d:%d" % (self._start, position + 1, arm, coin), SEED) >> 11) / 2**53


def chances_to_win(measured: Sequence[float]) -> list[list[float]]:
    """Return the chance that a claim of arm r beats one of arm s, from the arms' measured shares m.

        chance[r][s] = 1/2 + (m_s − m_r) / (2·Σm)

    A smaller arm meets more claims of the others, and so must win more of them. With these chances a claim is lost
    equally often in every arm. A fair coin would leave a bias that does not shrink with the effect.
    """
    return [[0.5 + (other - own) / (2 * sum(measured)) for other in measured] for own in measured]


def place(claims: list[Claim[Item]], others: list[Item], chances: Any, coins: Coins) -> list[Item]:
    """Take steps 2 and 3. `claims` are sorted, `chances` come from `chances_to_win`, and `others` becomes the result.

    The simulation compiles this very function, so it keeps to the Python that Numba knows.
    """
    winners, losers = claims[:0], claims[:0]
    for claim in claims:
        position, arm, _ = claim
        if not winners or winners[-1][0] != position:
            winners.append(claim)
        elif coins[position, arm, WHO_WINS] < chances[arm][winners[-1][1]]:
            losers.append(winners.pop())
            winners.append(claim)
        else:
            losers.append(claim)

    taken = set([claim[0] for claim in winners])
    for claimed, arm, item in losers:
        step = -1 if coins[claimed, arm, WHICH_WAY] < 0.5 else 1
        move = step
        while claimed + move < 0 or claimed + move in taken:
            move = -move if move * step > 0 else step - move  # one away each way, then two away, and so on
        taken.add(claimed + move)
        winners.append((claimed + move, arm, item))

    # From the top down, each item lands on its position, or at the end where the list has run out.
    for position, _, item in sorted(winners):
        others.insert(position, item)
    return others


def without_repeats(items: Sequence[Item]) -> list[Item]:
    """Keep the first of any items that are equal."""
    try:
        return list(dict.fromkeys(items))
    except TypeError:  # they have no hash, as dicts do not
        return [item for k, item in enumerate(items) if items.index(item) == k]


def merge(
    lists: list[Sequence[Item]], measured_in: Callable[[list[Item]], list[int]], chances: Any, coins: Coins
) -> list[Item]:
    """Merge the arms' lists. `measured_in` gives the arm in which each item's producer is measured, or NO_ARM."""
    claims: list[Claim[Item]] = []
    for arm, listed in enumerate(lists):
        items = without_repeats(listed)
        arms = measured_in(items)
        claims += [(position, arm, items[position]) for position, own in enumerate(arms) if own == arm]
        if arm == 0:
            others = [item for item, own in zip(items, arms, strict=True) if own == NO_ARM]
    return place(sorted(claims), others, chances, coins)
