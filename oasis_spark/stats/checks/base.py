"""What a check is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.notices import Notice
from oasis_spark.stats.effects.newcomers import Newcomers
from oasis_spark.stats.effects.readout import Readout
from oasis_spark.stats.exposure.delivery import Delivery
from oasis_spark.stats.specification import Specification
from oasis_spark.stats.sums.by_bucket import Sums
from oasis_spark.stats.sums.encoder import Encoder
from oasis_spark.stats.sums.members import Members
from oasis_spark.stats.sums.tails import Tail


@dataclass(frozen=True)
class Names:
    """What the user calls each thing, in the order of its columns."""

    kinds: list[str]  # of feedback
    moderators: list[str]  # the user's
    values: list[str]
    features: list[str]  # the covariates, and then the graph's


@dataclass(frozen=True, kw_only=True)
class DesignFacts:
    shares: Floats  # of the hash, for each cell in an arm
    pilot: bool
    raw_targets: bool  # some run took its targets straight from a pilot
    steers_new_edges: bool
    new_share: float = 0.0  # of the exposure, that the runs' own logs showed to fall on new edges


@dataclass(frozen=True, kw_only=True)
class Subject:
    """A readout, with all that it was made from. The Spark job and a rehearsal each build one."""

    readout: Readout
    sums: Sums
    encoder: Encoder
    spec: Specification
    sample: Members  # of a bounded size
    names: Names
    design: DesignFacts
    group_sizes: Floats  # for each cell: its clusters in a cluster design, and otherwise its members
    tails: list[Tail]  # for each column of values, before any cap
    winsorized: bool
    ids_of: Callable[[Ints], list[str]]  # the members who have these keys
    uncapped: Readout | None = None  # without `estimate.winsorize`, if that capped anything
    newcomers: Newcomers | None = None  # if any are counted
    asks_for_newcomers: bool = False  # the settings say that there are some
    # With a table of feedback:
    delivery: Delivery | None = None
    to_left_out: Floats | None = None  # of `delivery.given_by_bucket`, if some producers in arms are not analysed
    curve_sample_share: float = 0.0  # the least share of an arm's edges that its feedback curve was fitted on


@dataclass(frozen=True)
class Finding:
    warnings: list[Notice]
    records: dict[str, Any] = field(default_factory=dict)  # for `diagnostics.json`, by key
