"""A member's group from its id alone. `groups.columns` has the same rule as Spark columns."""

import math
import operator
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any, SupportsIndex

from xxhash import xxh64_intdigest

from oasis_spark.groups.cells import POOL, REST

Id = str | SupportsIndex
SEED = 42


def id_bytes(member: Id) -> bytes:
    """Return the id as text, in UTF-8. The integer 42 and the text "42" are one member."""
    if isinstance(member, str):
        return member.encode()
    try:
        return b"%d" % operator.index(member)
    except TypeError:
        raise TypeError(f"An id must be text or an integer, and {member!r} is a {type(member).__name__}.") from None


class Rule:
    """The intervals of u = (hash >> 11) / 2^53, from a manifest's settings."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.arms: list[str] = [arm["name"] for arm in settings["arms"]]
        self.measured: list[float] = [arm["measured"] for arm in settings["arms"]]
        self.salt = f"{settings['name']}:".encode()
        self.side = b"c:" if settings["edges"]["bipartite"] else b""  # that a consumer's id carries
        self.producer_side = b"p:" if settings["edges"]["bipartite"] else b""

        # The shares are added one at a time, in this order, so that every implementation rounds alike.
        end, ends = 0.0, []
        for arm in settings["arms"]:
            for share in (arm["measured"], arm["shadow"]):
                end += share
                ends.append(end)
        compensation = settings["compensation"]
        width = compensation["share"] if "share" in compensation else compensation["rate"] * max(0.0, 1 - end)
        self._cells = [*range(len(ends)), REST, POOL]
        ends.append(max(end, 1 - width))
        # The least hash whose u is at or above each end. Comparing with these is exact, and spares the division.
        self._ends = [math.ceil(each * 2**53) << 11 for each in ends]

    def hash(self, member: bytes) -> int:
        """Hash a member's id with any side, or a cluster's id."""
        return xxh64_intdigest(self.salt + member, SEED)

    def cell(self, hashed: int) -> int:
        return self._cells[bisect_right(self._ends, hashed)]
