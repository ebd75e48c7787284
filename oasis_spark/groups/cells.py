"""A member's group and arm as one small integer, its cell. The numbers are part of the experiment's format.

    cell     -2     -1     0          1          2          3        …
    group    rest   pool   measured   shadow     measured   shadow
    arm                    0          0          1          1

The functions take an integer or an array of them. All but `arm_of` and `arm_served` take a Spark column too.
"""

from typing import Any, Protocol

import numpy as np

from oasis_spark.common.arrays import Floats, Ints

POOL = -1
REST = -2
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
    """Return a cell's arm, or NO_ARM for the pool and the rest."""
    return cell // 2


def arm_served(cell: Any) -> Any:
    """Return the arm whose ranking a member gets. Outside the arms that is the control's, arm 0."""
    return arm_of(cell) * in_arm(cell)


def describe(cell: int, arms: list[str]) -> str:
    return f'the {"measured" if is_measured(cell) else "shadow"} group of arm "{arms[arm_of(cell)]}"'


# ----------------------------------------------------------------------------------------------------------------------
# The settings that a member's id and group depend on. `Config` has them all.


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
        """Return where each cell's interval of the hash ends, for the cells in arms."""

    @property
    def pool_width(self) -> float:
        """Return the width of the pool's interval of the hash, which ends at 1."""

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
