"""The studies that `simulate` runs, as work that a task can do by itself."""

import pickle
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

from oasis_spark.config import Compensation, Config
from oasis_spark.inference.estimators import ESTIMATORS, Registry
from oasis_spark.simulation.graphs import planted
from oasis_spark.simulation.network import Network
from oasis_spark.simulation.repeats import Answer, cluster_baseline, repeat
from oasis_spark.simulation.worlds import World, paper_worlds, rehearsal_worlds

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
    worlds = rehearsal_worlds(pickle.loads(packed), list(settings.worlds), settings.noise, settings.seed)
    with threadpool_limits(1):
        return [answer for number in numbers for answer in repeat(worlds, config, number, estimators)]


def design_repeats(
    mixing: float, numbers: Iterable[int], config: Config, estimators: Registry = ESTIMATORS
) -> list[Answer]:
    """Four designs on 400 planted clusters of 25, in the hidden-quality world, each with its own headline."""
    settings = config.simulate
    network = planted(400, 25, 12, mixing, settings.seed)
    clustered = rehearsal_worlds(network, ["hidden_quality"], settings.noise, settings.seed)[0]
    graph = clustered.network
    assert graph.cluster is not None
    cut = graph.p[0, graph.cluster[graph.producer] != graph.cluster[graph.consumer]].sum() / graph.p[0].sum()
    clustered = replace(clustered, name=f"cut_share={cut:.2f}")
    by_member = replace(clustered, network=replace(graph, cluster=None))
    unsteered = config.model_copy(update={"compensation": Compensation(rate=0)})
    designs = [
        (by_member, config, {"dose": "oasis", "classic": "classic", "oracle": "oracle"}),
        (clustered, unsteered, {"dose": "cluster", "unadjusted": "cluster_unadjusted"}),
        (clustered, config, {"dose": "hybrid"}),
    ]

    def renamed(answer: Answer, name: str) -> Answer:
        """Only a design's own headline is charged with its nudges."""
        return replace(answer, estimator=name, disturbance=answer.disturbance if answer.estimator == "dose" else 0.0)

    with threadpool_limits(1):
        return [
            renamed(answer, names[answer.estimator])
            for number in numbers
            for world, chosen, names in designs
            for answer in repeat([world], chosen, number, estimators)
            if answer.estimator in names
        ]


def pack_network(batches: Iterable[pa.RecordBatch]) -> Iterable[pa.RecordBatch]:
    """Edges to one row that holds their `Network`. Members are numbered in the order of their ids."""
    table = pa.Table.from_batches(list(batches))
    ends = pa.chunked_array([*table["producer"].chunks, *table["consumer"].chunks]).combine_chunks().dictionary_encode()
    rank = np.argsort(np.asarray(pc.sort_indices(ends.dictionary)))
    producer, consumer = np.split(rank[np.asarray(ends.indices)], 2)
    order = np.lexsort((producer, consumer))
    p = np.array([np.asarray(table[name])[order] for name in table.column_names if name.startswith("p_")])
    network = Network(len(rank), producer[order], consumer[order], p, np.asarray(table["strength"])[order])
    if table["bipartite"][0].as_py():
        network = replace(network, side=(network.consumer_degree > 0).astype(int))
    yield pa.record_batch([pa.array([pickle.dumps(network)], pa.binary())], ["network"])
