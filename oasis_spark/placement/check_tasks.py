"""What executors run for `check`: each logged request is merged again, and held against what was shown."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import pyarrow as pa

from oasis_spark.groups.cells import NO_ARM, POOL, arm_served
from oasis_spark.serving.merge import WHO_WINS, Claim, Coins, HashedCoins, chances_to_win, place
from oasis_spark.serving.rule import Rule

_AT_ONCE = 200  # requests that are held as Python objects
# From the most specific down.
MEANINGS = {
    "partial_requests": "Two items of one request have the same position. Log whole requests, each with an id of its"
    " own, and give every page of a feed its own request or its own positions.",
    "not_merged": "Most of the pool's requests got the plain control. Check that the ranker calls merge, and that the"
    " second ranker answers in time. Check too that the log has each arm's positions.",
    "unfair_coin": "Where two items claimed one position, one arm won more often than it should. Use the coin of the"
    " reference, or draw one with the chances that the manual gives.",
    "control_not_protected": "The control's measured producers were moved down with everyone else. Their items must"
    " claim their positions in the control's list, as the treatment's do in theirs.",
    "merged_outside_pool": "Lists were merged for a consumer outside the pool, who must get its own arm's list as it"
    " is.",
    "wrong_assignment": "The consumer got another arm's list. Unless its own ranker timed out, it was put in the wrong"
    " group.",
    "unlisted_items": "An item was shown that no ranker's list has. Log each list whole, and leave ads out of the log.",
    "merged_before_filters": "The right items were shown in the right order, but some are missing or have shifted, as"
    " when filters or diversity rules run after the merge. Run them on each ranker's list, and merge and log the final"
    " lists.",
    "wrong_list": "The list is not the design's, and no common mistake explains it. Check that producers are hashed as"
    " the manual says, and run the ranker against cases.json.",
}


def _in_order(positions: list[int | None]) -> list[int]:
    """Return the numbers of the items that have a position, from the top down."""
    return [item for _, item in sorted((at, item) for item, at in enumerate(positions) if at is not None)]


@dataclass(frozen=True)
class ShownCoins:
    """The coins that would explain where the rivals for each position were shown. A ranker may toss its own."""

    rivals: dict[int, dict[int, int]]  # by position, and then by arm: the item
    shown_at: dict[int, int]

    def winner(self, position: int) -> int:
        """Return the arm whose item is on the position. Where none is, the list ran out or was cut before it."""
        at = {arm: self.shown_at.get(item) for arm, item in self.rivals[position].items()}
        return min(at, key=lambda arm: (at[arm] != position, at[arm] is not None, at[arm] or 0))

    def __getitem__(self, key: tuple[int, int, int], /) -> float:
        position, arm, coin = key
        if coin == WHO_WINS:
            return 0.0 if arm == self.winner(position) else 1.0
        own, winners = (self.shown_at.get(self.rivals[position][each]) for each in (arm, self.winner(position)))
        return 0.0 if own is not None and (winners is None or own < winners) else 1.0


@dataclass(frozen=True)
class Logged:
    """One request of the log. Its items go by their place in these lists, and positions count from 1."""

    consumer: str
    request: str
    cell: int  # the consumer's
    producers: list[str]
    measured_in: list[int]
    shown_at: list[int | None]
    listed_at: list[list[int | None]]  # for each arm

    @cached_property
    def shown(self) -> list[int]:
        return _in_order(self.shown_at)

    @cached_property
    def lists(self) -> list[list[int]]:
        return [_in_order(positions) for positions in self.listed_at]

    @cached_property
    def starts(self) -> list[int]:
        """Return where in a list the shown items may start. They are a later page, or else ads came before them."""
        return sorted({0, min((at - 1 for at in self.shown_at if at), default=0)})

    def shows(self, items: list[int]) -> bool:
        return any(items[start : start + len(self.shown)] == self.shown for start in self.starts)

    def claims(self, protected: Collection[int]) -> list[Claim[int]]:
        own = [(self.listed_at[arm][item], arm, item) for item, arm in enumerate(self.measured_in) if arm in protected]
        return sorted((at - 1, arm, item) for at, arm, item in own if at is not None)

    def unmeasured(self, items: list[int]) -> list[int]:
        return [item for item in items if self.measured_in[item] == NO_ARM]

    def keeps_order(self, items: list[int], arm: int) -> bool:
        """Say whether an arm's list has all these items, and in this order."""
        positions = [self.listed_at[arm][item] or 0 for item in items]
        return all(before < after for before, after in pairwise([0, *positions]))


@dataclass
class Verdict:
    outcome: str  # a field of `review.Requests`
    suspects: list[str] = field(default_factory=list)  # the mistakes that would each have given this very request
    logged_arm: int | None = None  # whose list it seems to be built on
    own_coin: bool = False  # it is a right merge, but not by the reference's coins
    contests: list[tuple[int, int]] = field(
        default_factory=list
    )  # the arms that won and lost each position that was shown


def _disagreeing(logged: Logged, suspects: dict[str, Any], plain_arm: int | None) -> Verdict:
    """Return the verdict on a wrong list. `plain_arm` is the arm whose own list it is, if any.

    If every ranker ran, a merge may have given a treatment's own list, which then says nothing of the consumer's arm.
    """
    logged_arm = None if plain_arm and all(logged.lists) else plain_arm or 0
    return Verdict("disagreeing", [code for code, fits in suspects.items() if fits], logged_arm)


@dataclass(frozen=True)
class Replay:
    rule: Rule

    @cached_property
    def _chances(self) -> list[list[float]]:
        return chances_to_win(self.rule.measured)

    @property
    def _arms(self) -> range:
        return range(len(self.rule.arms))

    def _merged(self, logged: Logged, protected: Collection[int], coins: Coins) -> list[int]:
        others = [item for item in logged.lists[0] if logged.measured_in[item] not in protected]
        return place(logged.claims(protected), others, self._chances, coins)

    def _coins(self, logged: Logged, request: str) -> Coins:
        return HashedCoins(self.rule.salt, logged.consumer.encode(), request.encode())

    def designed(self, logged: Logged) -> list[int]:
        """Return the list that the reference would have shown."""
        if logged.cell != POOL:
            return logged.lists[arm_served(logged.cell)]
        return self._merged(logged, self._arms, self._coins(logged, logged.request))

    def _as_merge(self, logged: Logged, protected: Collection[int]) -> Verdict | None:
        """Return the verdict on a request that some toss of the coins would have given, and otherwise None."""
        rivals: dict[int, dict[int, int]] = defaultdict(dict)
        for position, arm, item in logged.claims(protected):
            rivals[position][arm] = item
        ours = [self._coins(logged, request) for request in (logged.request, "")]
        is_ours = any(logged.shows(self._merged(logged, protected, coins)) for coins in ours)
        for start in logged.starts:
            seen = ShownCoins(rivals, {item: start + k for k, item in enumerate(logged.shown)})
            if logged.shows(self._merged(logged, protected, seen)):
                contests = [
                    (seen.winner(position), loser)
                    for position, own in rivals.items()
                    if len(own) == 2 and start <= position < start + len(logged.shown) - 1
                    for loser in own
                    if loser != seen.winner(position)
                ]
                return Verdict("merged", logged_arm=0, own_coin=not is_ours, contests=contests)
        return Verdict("merged", logged_arm=0) if is_ours else None

    def _in_pool(self, logged: Logged) -> Verdict:
        is_plain = logged.shows(logged.lists[0])
        if is_plain and not all(logged.lists[1:]):
            return Verdict("timed_out", logged_arm=0)
        if merged := self._as_merge(logged, self._arms):
            merged.outcome = "unchanged" if is_plain else "merged"
            return merged
        if is_plain:
            return Verdict("fell_back", logged_arm=0)
        plain_arm = next((arm for arm in self._arms if logged.shows(logged.lists[arm])), None)
        claiming = {item for _, _, item in logged.claims(self._arms)}
        suspects = {
            "control_not_protected": self._as_merge(logged, self._arms[1:]),
            "wrong_assignment": plain_arm is not None,
            "merged_before_filters": logged.keeps_order(logged.unmeasured(logged.shown), 0)
            and all(item in claiming for item in logged.shown if logged.measured_in[item] != NO_ARM),
        }
        return _disagreeing(logged, suspects, plain_arm)

    def _outside_pool(self, logged: Logged) -> Verdict:
        arm, others = arm_served(logged.cell), logged.unmeasured(logged.shown)
        if logged.shows(logged.lists[arm]):
            return Verdict("in_treatments" if arm else "in_control", logged_arm=arm)
        plain_arm = next((each for each in self._arms if logged.shows(logged.lists[each])), None)
        only_measured_moved = any(logged.unmeasured(logged.lists[base])[: len(others)] == others for base in (0, arm))
        suspects = {
            "merged_outside_pool": only_measured_moved and bool(logged.lists[arm]),
            "wrong_assignment": plain_arm is not None,
            "merged_before_filters": logged.keeps_order(logged.shown, arm),
        }
        return _disagreeing(logged, suspects, plain_arm)

    def judge(self, logged: Logged) -> Verdict:
        every_list = [[at for at in positions if at is not None] for positions in (logged.shown_at, *logged.listed_at)]
        if any(len(set(positions)) < len(positions) for positions in every_list):
            return Verdict("disagreeing", ["partial_requests"])
        verdict = self._in_pool(logged) if logged.cell == POOL else self._outside_pool(logged)
        if verdict.outcome == "disagreeing":
            if not set(logged.shown) <= {item for items in logged.lists for item in items}:
                verdict.suspects.append("unlisted_items")
            if logged.cell == POOL or not verdict.suspects:  # in the pool, a wrong merge can mimic any of the others
                verdict.suspects.append("wrong_list")
        return verdict

    def _row(self, request: dict[str, Any]) -> dict[str, Any]:
        items = request.pop("items")
        logged = Logged(
            consumer=request["consumer"],
            request=request["request"],
            cell=request["cell"],
            producers=[item["producer"] for item in items],
            measured_in=[item["measured_in"] for item in items],
            shown_at=[item["position"] for item in items],
            listed_at=[[item[f"position_{arm}"] for item in items] for arm in self._arms],
        )
        verdict, luck, spread = self.judge(logged), [0.0] * len(self._arms), [0.0] * len(self._arms)
        for winner, loser in verdict.contests:
            upset = self._chances[loser][winner]
            for arm, sign in ((winner, 1), (loser, -1)):
                luck[arm] += sign * upset
                spread[arm] += upset * (1 - upset)
        shown, designed = ([logged.producers[k] for k in each] for each in (logged.shown, self.designed(logged)))
        return (
            request
            | vars(verdict)
            | {"luck": luck, "spread": spread, "shown": shown, "designed": designed[: len(shown)]}
        )

    def __call__(self, batches: Iterator[pa.RecordBatch], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
        """Yield each request with its verdict.

        `luck` is each arm's wins beyond its chances, and `spread` their variance.
        """
        for batch in batches:
            for start in range(0, len(batch), _AT_ONCE):
                yield pa.RecordBatch.from_pylist(
                    [self._row(each) for each in batch[start : start + _AT_ONCE].to_pylist()], schema
                )
