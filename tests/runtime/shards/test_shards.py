"""Packed tables: every row arrives once, and nothing that crosses to or from Spark is large."""

import datetime as dt
import struct
from collections import defaultdict

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyspark.sql import functions as F

from oasis_spark import api
from oasis_spark.boosts.design.graph import read_graph
from oasis_spark.design.plan import Request
from oasis_spark.runtime import batches, session
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards import on_rdds, packing
from tests.support import config, spark_conf

IN_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"
NO_LIMITS = {"execution_arrow_maxRecordsPerBatch": 0}


def hop(send, contents, count):
    """A shuffle in memory. Also the number of pieces."""
    received, pieces = defaultdict(list), 0
    for sender, records in contents.items():
        sent = list(send(sender, records, count))
        for stop, data in zip(sent[::2], sent[1::2], strict=True):
            received[struct.unpack("!q", stop)[0]] += packing.decode([data.to_pybytes()])
            pieces += 1
    return received, pieces


@pytest.mark.parametrize("count", [1, 2, 10, 100])
def test_relays_deliver_every_row_once_in_fewer_pieces(count):
    to = np.random.default_rng(0).integers(count, size=(count, 300)).astype(np.uint16)
    rows = np.arange(to.size).reshape(to.shape)
    contents = {k: [("rows", pa.table({"row": rows[k], packing.TO: to[k]}))] for k in range(count)}
    relayed, first = hop(packing.send_to_relay, contents, count)
    received, second = hop(packing.send, {k: packing.regrouped(records) for k, records in relayed.items()}, count)
    assert sorted(received) == list(range(count))
    assert first + second <= 3 * count * count**0.5
    for number, records in received.items():
        assert sorted(packing.Shard(number, records)["rows"]["row"].to_pylist()) == rows[to == number].tolist()


def test_a_table_is_cut_by_its_bytes_wherever_they_lie():
    ids = ["x" * 3_000_000] * 20 + ["short"] * 100_000
    table, schema = batches.roomy(pa.table({"id": ids})), pa.schema([("id", pa.string())])
    frames = [frame for (frame,) in packing.to_frames(table)]
    assert max(map(len, frames)) == packing.FRAME_BYTES
    cut = pa.table({"frame": frames}).to_batches(777)
    back = list(packing.from_frames(cut, schema))
    assert max(batch.nbytes for batch in back) <= batches.BATCH_BYTES
    assert pa.Table.from_batches(back, schema)["id"].to_pylist() == ids


@pytest.mark.smoke
def test_a_scan_sizes_its_batches_by_the_widest_row_whatever_the_session_says(spark, monkeypatch):
    monkeypatch.setattr(on_rdds, "_SCAN_MOST_BYTES", 100_000)
    frame = spark.range(0, 500, 1, 1).select(F.repeat(F.lit("x"), 1000).alias("id"))
    with spark_conf(spark, **NO_LIMITS):
        scanned = on_rdds.RddShards.scan(
            frame, lambda rows: {"sizes": [len(chunk) for chunk in rows["id"].chunks]}, 10, 1000
        )
        assert scanned.collect(lambda shard: shard["sizes"]) == [[100] * 5]


@pytest.mark.smoke
def test_the_sessions_batches_are_lowered_for_wide_rows_and_then_restored(spark):
    def sizes(found):
        return (pa.record_batch([[len(batch)]], ["rows"]) for batch in found)

    with spark_conf(spark, **NO_LIMITS):
        before = spark.version.startswith("3.") or spark.conf.get(IN_BYTES)
        with session.bounded_batches(spark, session.MOST_BYTES // 7):
            assert spark.range(0, 21, 1, 1).mapInArrow(sizes, "rows long").toPandas().rows.tolist() == [7, 7, 7]
        assert spark.conf.get("spark.sql.execution.arrow.maxRecordsPerBatch") == "0"
        if not spark.version.startswith("3."):
            assert spark.conf.get(IN_BYTES) == before


@pytest.mark.smoke
def test_ids_longer_than_a_frame_go_from_a_zipped_log_to_a_readout(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("oasis_spark.tables.text.files.SMALL_FILE_BYTES", 0)
    rng = np.random.default_rng(0)
    names = np.array([f"m{k}" + "é" * (9000 if k % 50 == 0 else 0) for k in range(300)], object)
    edges = pd.DataFrame({"producer": names[rng.integers(300, size=3000)], "consumer": names[np.arange(3000) % 300]})
    edges.assign(s0=1, s1=rng.random(3000)).to_csv(tmp_path / "e.csv.gz", index=False)
    design = api.design(spark, tmp_path / "e.csv.gz", config("solver.method=projection"))
    assert set(design.members.toPandas().member) == set(names)
    assert design.manifest["counts"]["edges"] == len(edges[edges.producer != edges.consumer].drop_duplicates())
    responses = spark.createDataFrame(pd.DataFrame({"member": names, "y": 1.0}))
    assert set(
        api.estimate(spark, design, responses).effects.toPandas().set_index("estimator").control_mean[["classic"]]
    ) == {1}


@pytest.mark.smoke
@pytest.mark.parametrize("late", [40, 9000])
def test_a_guess_at_the_ids_length_stands_only_if_every_row_fits_it(spark, tmp_path, late):
    rng = np.random.default_rng(0)
    names = np.array([f"{k:036}" for k in range(300)], object)
    edges = pd.DataFrame({"producer": names[rng.integers(150, size=3000)], "consumer": names[150:].repeat(20)})
    edges.loc[2999, "producer"] = "x" * late
    edges.assign(s0=1.0, s1=2.0).to_parquet(tmp_path / "e.parquet")
    with Cache() as cache:
        request = Request(spark, str(tmp_path / "e.parquet"), None, config(), dt.date(2026, 3, 2))
        graph = read_graph(request, cache, everything=True)
        found = {(row.producer, row.consumer) for row in graph.edges.collect()}
    assert found == set(edges.itertuples(index=False))
    assert graph.counts.rows_read == 3000
    assert (graph.sharding.id_limit is None) == (late == 9000)
    assert graph.sharding.most_bytes > late + 36
