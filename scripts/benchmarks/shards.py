"""What an edge costs in Python on its way through the shuffles, with few shards and with those of a huge table.

No table here can fill 25,000 shards, and empty ones would time Spark's scheduler. So this runs one task of each kind
at its full size, on pieces of the size that it would receive.
"""

import argparse
import time
from collections.abc import Callable, Iterable
from statistics import median
from typing import Any

import numpy as np
import pyarrow as pa

from oasis_spark.boosts.design import graph_tasks, targets_tasks
from oasis_spark.boosts.design.graph import SHARD_BYTES
from oasis_spark.boosts.solver.targets import Terms
from oasis_spark.runtime.batches import with_columns
from oasis_spark.runtime.shards import packing
from oasis_spark.runtime.shards.on_rdds import DIRECT_SHARDS
from oasis_spark.runtime.shards.packing import TO, Record, Shard

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=SHARD_BYTES // 36, help="in a shard")
parser.add_argument("--repeats", type=int, default=7)
given = parser.parse_args()

ROWS = given.rows
CELLS, SHARES = np.int8([0, 1, 2, 3, -1, -2]), [0.03, 0.04, 0.03, 0.04, 0.06, 0.8]


def scanned_rows(shards: int, members: int) -> pa.Table:
    """Heavy-tailed producers, and as many consumers as fill one shard with 100 edges each."""
    rng = np.random.default_rng(0)
    cell = rng.choice(CELLS, 1000, p=SHARES)
    producer, consumer = (rng.uniform(0.03, 1, ROWS) ** 3 * members).astype(int), rng.integers(ROWS // 100, size=ROWS)
    placed = np.zeros(ROWS, graph_tasks.PLACED)
    placed["producer_cell"], placed["consumer_cell"] = cell[producer % 1000], cell[consumer % 1000]
    placed["producer_shard"], placed["consumer_shard"] = producer % shards, rng.integers(shards, size=ROWS)
    columns = {"placed": placed.view(np.int64), "producer": producer, "consumer": consumer}
    return pa.table(columns | {f"score_{k}": rng.lognormal(size=ROWS) for k in range(2)})


def hop(send: Callable[..., Iterable[Any]], records: Iterable[Record], shards: int) -> list[Record]:
    return list(packing.decode(data.to_pybytes() for data in list(send(0, records, shards))[1::2]))


def shuffled(records: Iterable[Record], shards: int) -> Shard:
    """All the pieces are handed to one receiver, which thus gets as many rows as the sender had."""
    if shards > DIRECT_SHARDS:
        width, relayed = int(shards**0.5), packing.regrouped(hop(packing.send_to_relay, records, shards))
        # A relay's rows are all for one column of shards.
        records = [(name, with_columns(rows, to=rows[TO].to_numpy() // width * width)) for name, rows in relayed]
    return Shard(0, hop(packing.send, records, shards))


def microseconds(shards: int, members: int) -> tuple[float, float]:
    """For an edge: packing and unpacking, and then the sums for its producer."""
    rows, began = scanned_rows(shards, members), time.perf_counter()
    chunks = [rows.slice(start, packing.CHUNK_ROWS) for start in range(0, ROWS, packing.CHUNK_ROWS)]
    received = shuffled((record for chunk in chunks for record in graph_tasks.route(chunk).items()), shards)
    # The senders' producers are spread over all shards, so few of a shard's sightings are of different members.
    received["sightings"] = received["sightings"].take(np.arange(len(received["sightings"])) % (ROWS // 100))
    merged = Shard(0, graph_tasks.merge(received, rows.schema, bipartite=False, everything=False).items())
    unpacked = time.perf_counter()
    shuffled(targets_tasks.partial_sums(merged, Terms(False, np.ones(2), None, False)).items(), shards)
    return (unpacked - began) / ROWS * 1e6, (time.perf_counter() - unpacked) / ROWS * 1e6


print("| Shards | BoostedMembers | Packing and unpacking, µs | Producers' sums, µs | Both, over the first row |")
cases = [(13, 500_000), (25_000, 500_000), (25_000, 675_000_000)]
rounds = [[microseconds(*case) for case in cases] for _ in range(given.repeats)]
costs = [[median(each[k][part] for each in rounds) for part in range(2)] for k in range(len(cases))]
for (shards, members), (main, sums) in zip(cases, costs, strict=True):
    print(f"| {shards:,} | {members:,} | {main:.2f} | {sums:.2f} | {(main + sums) / sum(costs[0]):.2f} |")
