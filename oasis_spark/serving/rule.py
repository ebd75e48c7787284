"""A member's group from its id alone. `groups.columns` has the same rule as Spark columns."""

import math
import operator
from bisect import bisect_right
from collections.abc import Mapping
from itertools import accumulate
from typing import Any, SupportsIndex

from xxhash import xxh64_intdigest

from oasis_spark.groups.cells import Intervals, layer_salt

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


def _least_hash(u: float) -> int:
    """Return the least hash whose u is at or above this. Comparing with it is exact, and spares the division."""
    return math.ceil(u * 2**53) << 11


class Rule:
    """The intervals of u = (hash >> 11) / 2^53, from a manifest's settings."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self.arms: list[str] = [arm["name"] for arm in settings["arms"]]
        self.measured: list[float] = [arm["measured"] for arm in settings["arms"]]
        self.salt = f"{settings['name']}:".encode()
        self.side = b"c:" if settings["edges"]["bipartite"] else b""  # that a consumer's id carries
        self.producer_side = b"p:" if settings["edges"]["bipartite"] else b""

        shares = [share for arm in settings["arms"] for share in (arm["measured"], arm["shadow"])]
        compensation, free = settings["compensation"], max(0.0, 1 - list(accumulate(shares))[-1])
        pool = compensation["share"] if "share" in compensation else compensation["rate"] * free
        ends, self._cells = Intervals.of(shares, pool, settings.get("traffic", 1.0))
        self._ends = [_least_hash(end) for end in ends]

        self.layer: Mapping[str, Any] | None = settings.get("layer")
        if self.layer:
            self._layer_salt = f"{layer_salt(self.layer['name'])}:".encode()
            self._layer_start, self._layer_end = map(_least_hash, self.layer["range"])

    def in_layer(self, member: bytes) -> bool:
        """Say whether a member's id, with any side, is in the layer's range. With no layer, everyone is."""
        if self.layer is None:
            return True
        plain = member[len(self.side) :]
        return self._layer_start <= xxh64_intdigest(self._layer_salt + plain, SEED) < self._layer_end

    def hash(self, member: bytes) -> int:
        """Hash a member's id with any side, or a cluster's id."""
        return xxh64_intdigest(self.salt + member, SEED)

    def cell(self, hashed: int) -> int:
        """Return the cell of a hash, for a member who is `in_layer`."""
        return self._cells[bisect_right(self._ends, hashed)]
