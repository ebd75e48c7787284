"""The studies that `simulate` runs, as work that a task can do by itself, and their summary."""

import pickle
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import stats
from threadpoolctl import threadpool_limits

from oasis_spark.config import Compensation, Config
from oasis_spark.errors import Notice
from oasis_spark.simulation.graphs import planted
from oasis_spark.simulation.network import Network
from oasis_spark.simulation.repeats import Answer, cluster_baseline, repeat
from oasis_spark.simulation.worlds import World, paper_worlds, rehearsal_worlds

MIXINGS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.7, 1.0)
ORDER = ("dose", "importance", "unadjusted", "classic", "network", "cluster", "oasis", "hybrid", "oracle")


@dataclass(frozen=True)
class Row:
    """A row of `summary.csv`."""

    setting: str
    estimator: str
    true_control_mean: float
    true_effect: float
    bias: float
    rmse: float
    coverage: float
    repeats: int
    std_error: float  # the mean of those reported
    rejection_rate: float
    detectable_effect: float  # the smallest that is found 80% of the time
    fallback_rate: float
    disturbance: float
    error_p05: float
    error_p25: float
    error_p50: float
    error_p75: float
    error_p95: float


@lru_cache(maxsize=1)
def _paper(degree: int, members: int, seed: int) -> list[World]:
    return paper_worlds(degree, members, seed)


def paper_repeats(degree: int, numbers: Iterable[int], config: Config) -> list[Answer]:
    worlds = _paper(degree, config.simulate.paper_members, config.simulate.seed)
    with threadpool_limits(1):
        return [a for n in numbers for a in repeat(worlds, config, n) + cluster_baseline(worlds, config, n)]


def rehearsal_repeats(packed: bytes, numbers: Iterable[int], config: Config) -> list[Answer]:
    settings = config.simulate
    worlds = rehearsal_worlds(pickle.loads(packed), list(settings.worlds), settings.noise, settings.seed)
    with threadpool_limits(1):
        return [answer for number in numbers for answer in repeat(worlds, config, number)]


def design_repeats(mixing: float, numbers: Iterable[int], config: Config) -> list[Answer]:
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
    with threadpool_limits(1):
        return [
            replace(
                answer, estimator=names[answer.estimator], disturbance=answer.disturbance * (answer.estimator == "dose")
            )
            for number in numbers
            for world, chosen, names in designs
            for answer in repeat([world], chosen, number)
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


def summarise(answers: Iterable[Answer], confidence: float) -> list[Row]:
    groups: dict[str, dict[str, list[Answer]]] = defaultdict(lambda: defaultdict(list))
    for answer in answers:
        groups[answer.setting][answer.estimator].append(answer)
    reach = stats.norm.ppf((1 + confidence) / 2) + stats.norm.ppf(0.8)
    rows = []
    for setting, by_estimator in groups.items():
        for estimator in sorted(by_estimator, key=lambda name: ORDER.index(name.split("_")[0])):
            group = by_estimator[estimator]
            errors = np.array([answer.estimate - answer.true_effect for answer in group])
            covered, error, rejected, fell_back, disturbance = np.mean(
                [(a.covered, a.std_error, a.rejected, a.fell_back, a.disturbance) for a in group], axis=0
            ).tolist()
            rows.append(
                Row(
                    setting,
                    estimator,
                    true_control_mean=float(group[0].true_control_mean),
                    true_effect=float(group[0].true_effect),
                    bias=float(errors.mean()),
                    rmse=float(np.sqrt(np.mean(errors**2))),
                    coverage=covered,
                    repeats=len(group),
                    std_error=error,
                    rejection_rate=rejected,
                    detectable_effect=float(reach * error),
                    fallback_rate=fell_back,
                    disturbance=disturbance,
                    **{f"error_p{k:02}": float(np.percentile(errors, k)) for k in (5, 25, 50, 75, 95)},
                )
            )
    return rows


def advice(rows: list[Row]) -> list[Notice]:
    """Before launch, while the design can still change."""
    oracle = {row.setting: row.std_error for row in rows if row.estimator == "oracle"}
    ratios = [
        (row.std_error / oracle[row.setting], row.setting)
        for row in rows
        if row.estimator == "dose" and row.fallback_rate < 0.5 and oracle[row.setting] > 0
    ]
    ratio, setting = max(ratios, default=(0.0, ""))
    message = (
        f"In {setting}, dose is {ratio:.1f} times as noisy as a perfect experiment. Rehearse again with a larger"
        " compensation.jitter, such as 0.3. It nudges the pool more, and learns the response from that."
    )
    return [Notice("noisy_correction", message)] * (ratio > 1.5)
