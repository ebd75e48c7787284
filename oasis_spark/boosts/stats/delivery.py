"""The feedback against the design: how much fell on pairs that it did not know, and whether its boosts show.

Each function of terms gives an entry for each edge or pair. The caller sums them by producer, for `Delivery.of`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from oasis_spark.boosts.stats.received import unboosted_arms
from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by, sums_by_index
from oasis_spark.groups.cells import POOL, GroupSettings, arm_served, shadow_cell


def _pool_and_base(consumer_cell: Ints) -> tuple[Flags, Flags]:
    """Say whether a consumer is in the pool, and whether it gets the pool's ranking without the boosts."""
    return consumer_cell == POOL, (consumer_cell != POOL) & (arm_served(consumer_cell) == 0)


def expected_terms(consumer_cell: Ints, strength: Floats, served: Floats, control: Floats) -> dict[str, Floats]:
    """Return each designed edge's terms of three exposures.

    They are from the pool with its boosts, from the pool without them, and from the control's other consumers.
    """
    in_pool, at_base = _pool_and_base(consumer_cell)
    expected = {"boosted": (in_pool, served), "unboosted": (in_pool, control), "base": (at_base, control)}
    return {name: np.where(who, strength * p, 0.0) for name, (who, p) in expected.items()}


def delivered_terms(feedback: Floats, consumer_cell: Ints, in_any_run: Flags, unforeseen: Floats) -> dict[str, Floats]:
    """Split each pair's feedback by whom it came from, and by whether a run has the pair.

    `unforeseen` is the part of each pair's feedback that came while the run in force lacked the pair.
    """
    in_pool, at_base = _pool_and_base(consumer_cell)
    parts: dict[str, Flags] = {}
    for name, which in (("known", in_any_run), ("new", ~in_any_run)):
        parts |= {name: which, f"{name}_pool": which & in_pool, f"{name}_base": which & at_base}
    return {name: feedback * which for name, which in parts.items()} | {"unforeseen": unforeseen}


def unlogged_terms(feedback: Floats, consumer_cell: Ints, in_first_run: Flags, arms: int) -> dict[str, Floats]:
    """Return each pair's terms of what each arm's unboosted consumers gave, and of the part that the first run lacks.

    The two are compared as a share. So a consumer's cell must be known in the same way for a pair that the log has
    and for one that it lacks.
    """
    terms: dict[str, Floats] = {}
    for arm, unboosted in enumerate(unboosted_arms(consumer_cell, arms).T):
        terms |= {f"given_{arm}": feedback * unboosted, f"unlogged_{arm}": feedback * (unboosted & ~in_first_run)}
    return terms


def share_before_logged(pair: Ints, run: Ints, weights: Floats, pairs: int) -> Floats:
    """Estimate the share of each logged pair's feedback that came while it was new, for feedback that has no time.

    There is an entry for each run that has a pair. A run's log is of the days before it. So a pair is taken to be
    active during run r if run r + 1 has it, and during the last run if that has it. It was new if run r lacks it.
    """
    key = pair.astype(np.int64) * len(weights) + run
    before = np.where(run > 0, weights[run - 1], 0.0)
    active = sums_by(pair, before + weights[-1] * (run == len(weights) - 1), pairs)
    new = sums_by(pair, before * ~np.isin(key - 1, key), pairs)
    return np.divide(new, active, out=np.zeros(pairs), where=active > 0)


def given_by_bucket(feedback: Floats, consumer_cell: Ints, consumer_bucket: Ints, to_new: Flags, arms: int) -> Floats:
    """Sum what each arm's unboosted consumers gave to newcomers, and to everyone, into shape (2, BUCKETS, arms)."""
    given = unboosted_arms(consumer_cell, arms) * feedback[:, None]
    to_newcomers = sums_by_index(consumer_bucket[to_new], given[to_new], BUCKETS)
    return np.array([to_newcomers, sums_by_index(consumer_bucket, given, BUCKETS)])


@dataclass(frozen=True)
class PoolShares:
    """Of what each producer got from consumers who have the control's ranker, the share that came from the pool."""

    observed: Floats
    if_served: Floats  # as the design expects, with its boosts
    if_ignored: Floats  # and without them

    @classmethod
    def of(cls, from_pool: Floats, from_base: Floats, boosted: Floats, unboosted: Floats, base: Floats) -> Self:
        """Compare the feedback of the pool and of the others with the exposures that the design expects of them."""
        used = (from_pool + from_base > 0) & (boosted + base > 0) & (unboosted + base > 0)
        parts = ((from_pool, from_base), (boosted, base), (unboosted, base))
        return cls(*(pool[used] / (pool + others)[used] for pool, others in parts))


@dataclass(frozen=True)
class Delivery:
    unknown_share: float  # of the feedback, on pairs that no run has
    new_share: float  # on pairs that the run in force did not have, which a later run may have
    on_known: PoolShares
    on_new: PoolShares | None
    # Shape (producers, arms): the feedback from each arm's unboosted consumers, and its part that the first run lacks.
    given: Floats
    unlogged: Floats

    @classmethod
    def of(
        cls,
        sums: Mapping[str, Floats],
        measured: Flags,
        new_pair_factors: Floats | None,
        last_run_weight: float | None,
        config: GroupSettings,
    ) -> Self:
        """Sum up the delivery, from some producers' sums of the terms above and each one's mean factor for new pairs.

        The factors are None where `--members` gave the groups, since the pool's size is then not known.
        `last_run_weight` is that run's share of the days, and is given only if the feedback has no time.
        """
        total = float(np.sum(sums["known"] + sums["new"]))
        unknown = float(sums["new"].sum()) / total if total else 0.0
        new_share = float(sums["unforeseen"].sum()) / total if total else 0.0
        if last_run_weight:
            # Without times that is an estimate. Pairs that are born in the last run's days are in no log, so with few
            # unknown pairs there cannot have been many new ones.
            new_share = min(new_share, unknown / last_run_weight)

        mine, on_new = {name: values[measured] for name, values in sums.items()}, None
        on_known = PoolShares.of(
            mine["known_pool"], mine["known_base"], mine["boosted"], mine["unboosted"], mine["base"]
        )
        if new_pair_factors is not None:
            pool = np.full(np.count_nonzero(measured), config.pool_width)
            in_treatments = config.boundaries[-1] - config.boundaries[shadow_cell(0)]
            boosted = pool * new_pair_factors[measured]
            on_new = PoolShares.of(mine["new_pool"], mine["new_base"], boosted, pool, 1 - pool - in_treatments)
        arms = range(len(config.arm_names))
        given, unlogged = (np.column_stack([sums[f"{name}_{k}"] for k in arms]) for name in ("given", "unlogged"))
        return cls(unknown, new_share, on_known, on_new, given, unlogged)
