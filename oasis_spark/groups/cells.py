"""A member's group and arm as one small integer, its cell. The numbers are part of the experiment's format.

    cell     -2     -1     0          1          2          3        …
    group    rest   pool   measured   shadow     measured   shadow
    arm                    0          0          1          1

A readout and a check also tell apart the cell ELSEWHERE: those of the rest who are outside the layer's range. Another
experiment may change their feeds, so they never stand for the control. No run's table has that cell.

The functions take an integer or an array of them. All but `arm_of` and `arm_served` take a Spark column too.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from oasis_spark.common.arrays import Floats, Ints

POOL = -1
REST = -2
ELSEWHERE = -3
NO_ARM = -1

# In an array that has an entry for each of the arms' cells, these pick out one entry for each arm.
MEASURED = slice(0, None, 2)
SHADOW = slice(1, None, 2)


def cell_count(arms: int) -> int:
    return 2 * arms


def measured_cell(arm: Any) -> Any:
    return 2 * arm


def shadow_cell(arm: Any) -> Any:
    return 2 * arm + 1


def in_arm(cell: Any) -> Any:
    return cell >= 0


def is_measured(cell: Any) -> Any:
    return in_arm(cell) & (cell % 2 == 0)


def arm_of(cell: Any) -> Any:
    """Return a cell's arm. That is NO_ARM for the pool and the rest, and below it for ELSEWHERE."""
    return cell // 2


def arm_served(cell: Any) -> Any:
    """Return the arm whose ranking a member gets. Outside the arms that is the control's, arm 0."""
    return arm_of(cell) * in_arm(cell)


def describe(cell: int, arms: list[str]) -> str:
    return f'the {"measured" if is_measured(cell) else "shadow"} group of arm "{arms[arm_of(cell)]}"'


# ----------------------------------------------------------------------------------------------------------------------
# The settings that a member's id and group depend on. `Config` has them all.


class Intervals(NamedTuple):
    """The half-open intervals of the hash, from 0 up. The last one ends at 1, and so has no entry in `ends`."""

    ends: list[float]
    cells: list[int]

    @classmethod
    def of(cls, shares: Sequence[float], pool: float, traffic: float) -> Self:
        """Lay out the cells in arms from 0, and the pool at the top.

        With less than all the traffic, a cell uses only the bottom of its interval, and the pool only the top of its
        own. So more traffic only ever takes members from the rest. The shares are added one at a time, in this order,
        so that every implementation rounds alike.
        """
        start, ends, cells = 0.0, [], []
        for cell, share in enumerate(shares):
            if traffic < 1:
                ends.append(start + traffic * share)
                cells.append(cell)
            start += share
            ends.append(start)
            cells.append(REST if traffic < 1 else cell)
        return cls([*ends, max(start, 1 - traffic * pool)], [*cells, REST, POOL])


def layer_salt(name: str) -> str:
    """Return what salts a layer's hash. An experiment of the same name must not have the same hash."""
    return f"layer:{name}"


class LayerSettings(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def range(self) -> tuple[float, float]: ...


class EdgeSettings(Protocol):
    @property
    def bipartite(self) -> bool:
        """Say whether producers and consumers are different members, even where their ids are the same."""


class GroupSettings(Protocol):
    @property
    def name(self) -> str:
        """Return the experiment's name, which salts every hash."""

    @property
    def arm_names(self) -> list[str]:
        """Return the arms' names, with the control first."""

    @property
    def boundaries(self) -> list[float]:
        """Return the running total of the shares of all members, for the cells in arms."""

    @property
    def pool_width(self) -> float:
        """Return the pool's share of all members."""

    @property
    def intervals(self) -> Intervals: ...

    @property
    def layer(self) -> LayerSettings | None: ...

    @property
    def edges(self) -> EdgeSettings: ...


# ----------------------------------------------------------------------------------------------------------------------
# The shares of all members that the groups have.


def ranking_shares(arm_members: Floats | Ints, members: float) -> Floats:
    """Return the share of members served each arm's ranking. Everyone outside the treatments gets the control's."""
    shares = np.asarray(arm_members, dtype=float) / members
    shares[0] = 1 - shares[1:].sum()
    return shares


def cell_shares(config: GroupSettings) -> Floats:
    """Return the share that the settings give each cell in an arm."""
    return np.diff([0, *config.boundaries])
