"""The last step of clustering, in one task: Leiden on the contracted graph, under a cap on size."""

import random
from collections.abc import Iterable, Iterator

import igraph
import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import Floats


def _leiden(graph: igraph.Graph, resolution: float) -> np.ndarray:
    found = graph.community_leiden("CPM", "weight", resolution, node_weights=graph.vs["volume"], n_iterations=3)
    return np.array(found.membership)


def capped_communities(
    ends: np.ndarray, weight: Floats, size: Floats, volume: Floats, total: float, cap: int
) -> np.ndarray:
    """Return a label for each node, by modularity. A community over the cap is split again at a finer resolution.

    `total` is the volume of the whole graph, and no single node may be over the cap.
    """
    attributes = {"size": size, "volume": volume, "node": np.arange(len(size))}
    graph = igraph.Graph(
        len(size),
        ends,
        vertex_attrs={k: v.tolist() for k, v in attributes.items()},
        edge_attrs={"weight": weight.tolist()},
    )
    labels, pending = np.arange(len(size)), [(graph, 1 / total)]
    igraph.set_random_number_generator(random.Random(0))
    try:
        while pending:
            piece, resolution = pending.pop()
            membership, nodes = _leiden(piece, resolution), np.array(piece.vs["node"])
            labels[nodes] = nodes[np.unique(membership, return_index=True)[1]][membership]
            for big in np.flatnonzero(np.bincount(membership, size[nodes]) > cap):
                pending.append((piece.induced_subgraph(np.flatnonzero(membership == big).tolist()), resolution * 1.3))
    finally:
        igraph.set_random_number_generator(random)
    return labels


def merge_clusters(batches: Iterable[pa.RecordBatch], total: float, cap: int) -> Iterator[pa.RecordBatch]:
    """Yield a label for each node.

    The rows have src, dst, weight, and the size and the volume of src, with both directions present.
    """
    rows = list(batches)
    if not rows:
        return
    table = pa.Table.from_batches(rows).sort_by([("src", "ascending"), ("dst", "ascending")])
    src, dst, weight, size, volume = (np.asarray(table[name]) for name in ("src", "dst", "weight", "size", "volume"))
    ids, first = np.unique(src, return_index=True)
    ends = np.searchsorted(ids, np.c_[src, dst][src < dst])
    labels = capped_communities(
        ends, weight[src < dst].astype(float), size[first].astype(float), volume[first].astype(float), total, cap
    )
    yield pa.record_batch([ids, ids[labels]], ["label", "merged"])
