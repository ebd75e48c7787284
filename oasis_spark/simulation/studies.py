"""The studies that `simulate` runs, as work that a task can do by itself."""

import pickle
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.common.arrays import Ints
from oasis_spark.config import Compensation, Config
from oasis_spark.runtime.batches import matrix, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard
from oasis_spark.simulation.answers import Answer
from oasis_spark.simulation.repeats import (
    cluster_baseline,
    feed_repeat,
    interleaving,
    living_repeat,
    living_worlds,
    main_responses,
    placed_repeat,
    repeat,
    rivals_repeat,
)
from oasis_spark.simulation.worlds.graph import ArrayGraph, fill_pilot, gently_favour_the_small, heavy_tailed, planted
from oasis_spark.simulation.worlds.moving import feed_worlds
from oasis_spark.simulation.worlds.still import World, paper_worlds, rehearsal_worlds
from oasis_spark.stats.estimators import Registry
from oasis_spark.stats.power import FAIR_ORACLE

DEFAULT_NEW_SHARE = 1 / 3
NEW_SHARES = (DEFAULT_NEW_SHARE, 0.75)
MIXINGS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0)


@lru_cache(maxsize=1)
def _paper(degree: int, members: int, seed: int) -> list[World]:
    return paper_worlds(degree, members, seed)


def paper_repeats(
    degree: int, numbers: Iterable[int], config: Config, estimators: Registry = ESTIMATORS
) -> list[Answer]:
    worlds = _paper(degree, config.simulate.paper_members, config.simulate.seed)
    with threadpool_limits(1):
        return [a for n in numbers for a in repeat(worlds, config, n, estimators) + cluster_baseline(worlds, config, n)]


def rehearsal_repeats(
    packed: bytes, numbers: Iterable[int], config: Config, estimators: Registry = ESTIMATORS
) -> list[Answer]:
    settings = config.simulate
    graph, names = pickle.loads(packed), list[str](settings.worlds)
    new_share = DEFAULT_NEW_SHARE if settings.new_share is None else settings.new_share
    still = rehearsal_worlds(graph, names, settings.noise, settings.seed)
    moving = feed_worlds(graph, names, new_share, settings.noise, settings.seed)
    living = living_worlds(graph, names, new_share, settings.seed)
    with threadpool_limits(1):
        return [
            a
            for n in numbers
            for a in repeat(still, config, n, estimators)
            + feed_repeat(moving, config, n, estimators)
            + living_repeat(living, config, n, estimators)
        ]


def placement_repeats(
    packed: bytes, numbers: Iterable[int], config: Config, estimators: Registry = ESTIMATORS
) -> list[Answer]:
    """Rehearse placement in the living worlds, with boosts and interleaving beside it."""
    settings = config.simulate
    new_share = DEFAULT_NEW_SHARE if settings.new_share is None else settings.new_share
    worlds = living_worlds(pickle.loads(packed), settings.worlds, new_share, settings.seed)
    with threadpool_limits(1):
        return [
            answer
            for number in numbers
            for world in worlds
            for run in (placed_repeat, rivals_repeat)
            for answer in run(world, config, number, main_responses(world))
        ]


def rival_repeats(
    new_share: float, numbers: Iterable[int], config: Config, estimators: Registry = ESTIMATORS
) -> list[Answer]:
    """Run OASIS and counterfactual interleaving, in one moving feed on a heavy-tailed graph."""
    settings = config.simulate
    graph = gently_favour_the_small(heavy_tailed(20_000, 15, settings.seed + 1))
    [world] = feed_worlds(graph, ["moving"], new_share, settings.noise, settings.seed)
    with threadpool_limits(1):
        return [
            replace(answer, setting=f"{answer.setting},new={new_share:.2f}")
            for number in numbers
            for answer in feed_repeat([world], config, number, estimators) + interleaving(world, config, number)
        ]


def design_repeats(
    mixing: float, numbers: Iterable[int], config: Config, estimators: Registry = ESTIMATORS
) -> list[Answer]:
    """Run four designs on 400 planted clusters of 25, in the hidden-quality world, each with its own headline."""
    settings = config.simulate
    clusters = planted(400, 25, 12, mixing, settings.seed)
    clustered = rehearsal_worlds(clusters, ["hidden_quality"], settings.noise, settings.seed)[0]
    graph = clustered.graph
    assert graph.cluster is not None
    cut = graph.p[0, graph.cluster[graph.producer] != graph.cluster[graph.consumer]].sum() / graph.p[0].sum()
    clustered = replace(clustered, name=f"cut_share={cut:.2f}")
    by_member = replace(clustered, graph=replace(graph, cluster=None))
    unsteered = config.model_copy(update={"compensation": Compensation(rate=0)})
    designs = [
        (by_member, config, {"dose": "oasis", "classic": "classic", "oracle": "oracle", FAIR_ORACLE: FAIR_ORACLE}),
        (clustered, unsteered, {"dose": "cluster", "unadjusted": "cluster_unadjusted"}),
        (clustered, config, {"dose": "hybrid"}),
    ]

    def renamed(answer: Answer, name: str) -> Answer:
        """Give an answer its design's name. Only a design's own headline is charged with its nudges."""
        moved = answer.disturbance if answer.estimator == "dose" else 0.0
        return replace(answer, estimator=name, disturbance=moved, planned_disturbance=moved)

    with threadpool_limits(1):
        return [
            renamed(answer, names[answer.estimator])
            for number in numbers
            for world, chosen, names in designs
            for answer in repeat([world], chosen, number, estimators)
            if answer.estimator in names
        ]


def pack_graph(table: pa.Table) -> bytes | None:
    """Turn edges into a pickled `ArrayGraph`, or return None if there is nothing to simulate.

    Members are numbered in the order of their ids.

    A row that has no `strength` only names a member, as both its ends. If there are `figures`, each member has one
    such row that holds its own.
    """

    def numbered(suffix: str) -> tuple[Ints, pa.Array]:
        """Return the producers' and then the consumers' numbers, and the ids in their order."""
        ends = pa.chunked_array([*table[f"producer{suffix}"].chunks, *table[f"consumer{suffix}"].chunks])
        encoded = ends.combine_chunks().dictionary_encode()
        order = np.asarray(pc.sort_indices(encoded.dictionary))
        return np.argsort(order)[np.asarray(encoded.indices)], encoded.dictionary.take(order)

    ends, ids = numbered("")
    producer, consumer = np.split(ends, 2)
    order = np.lexsort((producer, consumer))
    order = order[np.asarray(table["strength"].is_valid())[order]]
    if not len(order) and "figures" not in table.column_names:
        return None
    p, strength = matrix(table, "p")[:, order], np.asarray(table["strength"])[order]
    graph = ArrayGraph(len(ids), producer[order], consumer[order], p, strength)
    if np.isnan(p).any():
        graph = fill_pilot(graph)
    if table["bipartite"][0].as_py():
        graph = replace(graph, side=np.asarray(pc.starts_with(ids, "c:")).astype(int))
    if "producer_cluster" in table.column_names:
        cluster = np.empty(len(ids), int)
        cluster[ends] = numbered("_cluster")[0]
        graph = replace(graph, cluster=cluster)
    if "figures" in table.column_names:
        listed = np.flatnonzero(table["figures"].is_valid())
        figures = np.asarray(pc.list_flatten(table["figures"])).reshape(len(listed), -1)
        graph = replace(graph, figures=figures[np.argsort(producer[listed])])
    return pickle.dumps(graph)


# ----------------------------------------------------------------------------------------------------------------------
# What executors run to give each of several shards a copy of what is simulated, and to run repeats on it.

_PIECE_BYTES = 4_000_000


def to_first_shard(rows: pa.Table) -> Contents:
    return {"rows": with_columns(rows, **{TO: np.zeros(len(rows), np.uint8)})}


def only_cell(rows: pa.Table) -> Any:
    return rows.column(0)[0].as_py()


def copied(shard: Shard, pack: Callable[[pa.Table], Any], copies: int) -> Contents:
    """Address a copy of the graph to each shard. Every copy shares the same bytes until it is sent."""
    subject = pack(shard["rows"]) if "rows" in shard else None
    if subject is None:
        return {}
    data = pickle.dumps(subject)
    pieces = pa.array([data[k : k + _PIECE_BYTES] for k in range(0, len(data), _PIECE_BYTES)], pa.large_binary())
    place = np.arange(len(pieces))
    return {
        f"copy {k}": pa.table({"piece": pieces, "place": place, TO: np.full(len(pieces), k)}) for k in range(copies)
    }


def run_batch(
    shard: Shard, work: Callable[..., list[Any]], batches: list[range], config: Config, estimators: Registry
) -> list[Any]:
    """Run the batch that has this shard's number."""
    copy = shard.get(f"copy {shard.number}")
    if copy is None or shard.number >= len(batches):
        return []
    subject = pickle.loads(b"".join(copy.sort_by("place")["piece"].to_pylist()))
    return work(subject, batches[shard.number], config, estimators)
