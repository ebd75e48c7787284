"""What the checks of an experiment with boosts are given."""

from dataclasses import dataclass
from typing import Self

from oasis_spark.boosts.stats.delivery import Delivery
from oasis_spark.boosts.stats.members import BoostedMembers
from oasis_spark.common.arrays import Floats
from oasis_spark.config import Config
from oasis_spark.stats.checks import Names, Subject


@dataclass(frozen=True)
class BoostNames(Names):
    kinds: list[str]  # of feedback
    moderators: list[str]  # the user's


@dataclass(frozen=True, kw_only=True)
class DesignFacts:
    """How an experiment's runs steered its producers."""

    pilot: bool  # each ranker scored only its own consumers
    raw_targets: bool  # some run took its targets straight from a pilot
    jittered: bool
    has_pool: bool
    steers_new_edges: bool
    new_share: float  # of the exposure, that the runs' own logs showed to fall on new edges

    @classmethod
    def of(cls, runs: list[Config], new_share: float = 0.0) -> Self:
        """Work the facts out from each run's settings."""
        return cls(
            pilot=any(run.pilot for run in runs),
            raw_targets=any(run.compensation.targets == "pilot" for run in runs),
            jittered=any(run.compensation.jitter for run in runs),
            has_pool=any(run.compensation.enabled for run in runs),
            steers_new_edges=all(run.compensation.new_edges for run in runs),
            new_share=new_share,
        )


@dataclass(frozen=True, kw_only=True)
class BoostSubject(Subject):
    """A readout, with its design and its feedback. The Spark job and a rehearsal each build one."""

    sample: BoostedMembers
    names: BoostNames
    design: DesignFacts
    asks_for_newcomers: bool = False  # the settings say that there are some
    # With a table of feedback:
    delivery: Delivery | None = None
    to_left_out: Floats | None = None  # of `delivery.given_by_bucket`, if some producers in arms are not analysed
    curve_sample_share: float = 0.0  # the least share of an arm's edges that its feedback curve was fitted on
