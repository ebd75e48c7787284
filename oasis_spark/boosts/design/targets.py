"""Each producer's target, and from those the size of the problem."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from oasis_spark.boosts.design import targets_tasks
from oasis_spark.boosts.design.graph import Graph
from oasis_spark.boosts.solver.targets import Shrinkage, Terms
from oasis_spark.errors import InputError
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards.interface import Shards


@dataclass(frozen=True)
class Size:
    variables: int
    producers: int  # that have a variable
    unreachable: int  # measured producers that miss their target and have no variable
    steerable_start: float  # the squared gaps of the producers that have a variable
    fixed: float  # and of those that have none


@dataclass(frozen=True)
class Targets:
    producers: Shards
    replies: Shards  # what the shards of a producer's edges need to know of it
    shrinkage: Shrinkage | None  # where the settings call for it
    size: Size


def exposure_targets(graph: Graph, cache: Cache) -> Targets:
    config, count, shrinkage = graph.config, graph.sharding.shards, None
    compensation, arm_sizes = config.compensation, np.array([graph.arm_size(k) for k in range(len(config.arms))])
    shrinks_targets = compensation.targets == "pooled"
    terms = Terms.of(arm_sizes, graph.size, config.pilot, compensation.needs_shrinkage)
    sums = graph.bulk.map(partial(targets_tasks.partial_sums, terms=terms)).shuffle(count)
    producers = sums.zip_with(graph.light).map(targets_tasks.add_up)
    if terms.ranking_shares is not None:
        producers = producers.persist(cache)
        shrinkage = Shrinkage(producers.total(targets_tasks.class_sums)["sums"], terms.ranking_shares, config.pilot)
    jitter = compensation.jitter or 0.0
    take_aim = partial(
        targets_tasks.take_aim, shrinkage=shrinkage if shrinks_targets else None, experiment=config.name, jitter=jitter
    )
    producers = producers.map(take_aim).persist(cache)

    tally = producers.total(targets_tasks.problem_size)
    start, fixed = float(tally["steerable_start"]), float(tally["fixed"])
    if tally["overflows"] or not math.isfinite(start + fixed):
        raise InputError(
            f'column "{config.edges.strength}" is so large that squared exposures overflow. Scale it down.'
        )
    offsets = np.cumsum([0, *(tally["producers", shard] for shard in range(count))])
    replies = sums.zip_with(producers).map(partial(targets_tasks.reply, offsets=offsets)).shuffle(count)
    size = Size(int(tally["variables"]), int(offsets[-1]), int(tally["unreachable"]), start, fixed)
    return Targets(producers, replies, shrinkage, size)
