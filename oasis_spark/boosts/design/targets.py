"""Each producer's target, and from those the size of the problem."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from oasis_spark.boosts.design import targets_tasks
from oasis_spark.boosts.design.graph import Graph
from oasis_spark.boosts.solver.targets import Aiming, NewEdgeRule, Shrinkage, Sorting, Terms
from oasis_spark.errors import InputError
from oasis_spark.groups.cells import POOL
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
    terms: Terms
    aiming: Aiming
    new_edges: NewEdgeRule | None  # where the settings call for it
    size: Size


def _aiming(producers: Shards, graph: Graph, terms: Terms, steepness: float) -> Aiming:
    """Work out what depends on all the producers in arms together."""
    assert terms.ranking_shares is not None
    config, sorting = graph.config, Sorting()
    shrinkage = Shrinkage(producers.total(targets_tasks.class_sums)["sums"], terms.ranking_shares, config.pilot)
    if steepness > 1:
        totals = producers.total(partial(targets_tasks.stretched_totals, shrinkage=shrinkage, steepness=steepness))
        sorting = Sorting.of(steepness, totals["totals"])
    return Aiming(shrinkage, config.compensation.targets == "pooled", sorting)


def _new_edge_rule(graph: Graph, aiming: Aiming) -> NewEdgeRule | None:
    compensation, bounds = graph.config.compensation, graph.config.risk.new_edge_bounds
    if not (aiming.shrinkage and compensation.new_edges):
        return None
    return NewEdgeRule(aiming.shrinkage, aiming.sorting, graph.by_cell[POOL] / graph.size, compensation.jitter, *bounds)


def exposure_targets(graph: Graph, cache: Cache) -> Targets:
    config, count, aiming = graph.config, graph.sharding.shards, Aiming()
    compensation, arm_sizes = config.compensation, np.array([graph.arm_size(k) for k in range(len(config.arms))])
    steepness = graph.ranked.steepness if graph.ranked else 1.0
    terms = Terms.of(arm_sizes, graph.size, config.pilot, compensation.needs_shrinkage, steepness > 1)
    sums = graph.bulk.map(partial(targets_tasks.partial_sums, terms=terms)).shuffle(count)
    producers = sums.zip_with(graph.light).map(targets_tasks.add_up)
    if terms.ranking_shares is not None:
        producers = producers.persist(cache)
        aiming = _aiming(producers, graph, terms, steepness)
    take_aim = partial(targets_tasks.take_aim, aiming=aiming, experiment=config.name, jitter=compensation.jitter)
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
    return Targets(producers, replies, terms, aiming, _new_edge_rule(graph, aiming), size)
