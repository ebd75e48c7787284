"""Inputs of which Spark or Hadoop would read a part, or too much, and say nothing."""

import datetime as dt
import gzip
import json
from contextlib import contextmanager

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc

from oasis_spark import api
from oasis_spark.config import TextFormat
from oasis_spark.errors import InputError, StoreError
from oasis_spark.runtime import session
from oasis_spark.runtime.failures import load_files
from oasis_spark.runtime.files import ArrowStore
from oasis_spark.runtime.store import HadoopStore
from oasis_spark.tables.listing import list_table
from oasis_spark.tables.reader import read_table
from oasis_spark.tables.text.sniff import Expect
from oasis_spark.tables.times import DAY_MINUTES, day_number, utc_minute
from tests.support import FORMAT_1, config, forbidden, spark_conf, write_table

EDGES = pd.read_csv(FORMAT_1 / "edges.csv")
EXPECT = Expect("members", ("member",), TextFormat())


def in_halves(frame, folder, kind="parquet"):
    return [write_table(frame[k::2], folder / f"day=2026-03-0{k + 2}" / f"part.{kind}") for k in range(2)]


def damage(file):
    """The footer stays sound, and the pages do not."""
    data = file.read_bytes()
    file.write_bytes(data[:4] + b"\xff" * 200 + data[204:])


@contextmanager
def catalog_table(spark, folder, kind, columns=""):
    spark.sql(f"CREATE TABLE lossy {columns} USING {kind} LOCATION '{folder}'")
    try:
        if any("=" in child.name for child in folder.iterdir()):
            spark.catalog.recoverPartitions("lossy")
        yield "table:lossy"
    finally:
        spark.sql("DROP TABLE lossy")


@pytest.mark.parametrize("mode", [0o000, 0o400, 0o100])
@pytest.mark.parametrize("pattern", ["", "*/*.parquet", "*"])
def test_a_folder_that_cannot_be_entered_or_listed_is_refused(spark, tmp_path, mode, pattern):
    in_halves(EDGES, tmp_path)
    for store in (ArrowStore(), HadoopStore(spark)):
        assert len(list_table(store, str(tmp_path / pattern)).files) == 2
        with forbidden(tmp_path / "day=2026-03-03", mode), pytest.raises(InputError, match=r"03-03.*Permission denied"):
            list_table(store, str(tmp_path / pattern))


def test_so_is_one_behind_a_dataframe_or_a_catalog_table(spark, tmp_path):
    in_halves(EDGES, tmp_path)
    with catalog_table(spark, tmp_path, "parquet") as name:
        for source in (name, spark.read.parquet(str(tmp_path))):
            with forbidden(tmp_path / "day=2026-03-03", 0o400), pytest.raises(InputError, match="Permission denied"):
                read_table(spark, source, EXPECT)


def test_a_link_to_a_partition_that_is_gone_is_not_passed_over(spark, tmp_path):
    in_halves(EDGES, tmp_path)
    (tmp_path / "day=2026-03-04").symlink_to("/no/such/disk")
    with pytest.raises(StoreError, match="day=2026-03-04"):
        read_table(spark, str(tmp_path), EXPECT)


def test_a_file_that_spark_drops_from_its_own_listing_is_noticed(spark, tmp_path):
    paths = [str(write_table(EDGES, tmp_path / name)) for name in ("a.csv", "_b.csv")]
    with pytest.raises(StoreError, match="has 2 files, and Spark read 1"):
        load_files(spark.read.format("text"), paths)


@pytest.mark.parametrize("source", [pytest.param("path", marks=pytest.mark.smoke), "frame", "table", "gzip"])
def test_a_damaged_file_is_refused_on_a_session_that_would_skip_it(spark, tmp_path, source):
    folder, out = tmp_path / "edges", tmp_path / "out"
    damage(in_halves(EDGES, folder)[1])
    zipped = gzip.compress(EDGES.to_json(orient="records", lines=True).encode() * 50)
    (tmp_path / "cut.json.gz").write_bytes(zipped[: len(zipped) // 2])
    with spark_conf(spark, files_ignoreCorruptFiles="true"), catalog_table(spark, folder, "parquet") as name:
        frame = spark.read.parquet(str(folder))
        assert len(frame.collect()) == len(EDGES[::2])
        sources = {"path": folder, "frame": frame, "table": name, "gzip": tmp_path / "cut.json.gz"}
        with pytest.raises(InputError, match="cannot be read"):
            api.design(spark, sources[source], config(), out=out)
    assert not out.exists()


@pytest.mark.parametrize(
    "table", ["edges", "dated edges", "members", "responses", "dated responses", "feedback", "traits", "served"]
)
def test_the_footers_total_catches_a_loss_whatever_its_cause(spark, tmp_path, monkeypatch, table):
    monkeypatch.setattr(session, "_STRICT_READING", {"spark.sql.files.ignoreCorruptFiles": "true"})
    design, responses = FORMAT_1 / "experiment", FORMAT_1 / "responses.csv"
    pairs = EDGES.assign(feedback=1.0, arm="a0", boost=1.0)
    rows = pairs if table.split()[-1] in ("edges", "feedback", "served") else pd.read_csv(responses)
    damage(in_halves(rows, tmp_path)[1])
    commands = {
        "edges": lambda: api.dry_run(spark, tmp_path, config()),
        "dated edges": lambda: api.dry_run(spark, tmp_path, config("edges.time=day"), as_of="2026-03-05"),
        "members": lambda: api.assign(spark, tmp_path, config()),
        "responses": lambda: api.estimate(spark, design, tmp_path),
        "dated responses": lambda: api.estimate(spark, design, tmp_path, overrides=["responses.time=day"]),
        "feedback": lambda: api.estimate(spark, design, responses, feedback=tmp_path),
        "traits": lambda: api.estimate(spark, design, responses, traits=tmp_path),
        "served": lambda: api.check(spark, design, tmp_path),
    }
    with pytest.raises(StoreError, match=f"has {len(rows)} rows, and Spark read {len(rows[::2])}"):
        commands[table]()


@pytest.mark.parametrize("version", [pytest.param("1.0", marks=pytest.mark.smoke), "2.0"])
def test_a_flipped_bit_in_a_page_with_a_checksum_is_refused(spark, tmp_path, version):
    file = tmp_path / "edges.parquet"
    pq.write_table(
        pa.table(EDGES),
        file,
        compression="none",
        use_dictionary=False,
        write_page_checksum=True,
        data_page_version=version,
    )
    assert api.dry_run(spark, file, config())["counts"]["rows_read"] == len(EDGES)
    data = bytearray(file.read_bytes())
    data[data.index(EDGES.s1[100:104].to_numpy().tobytes())] ^= 1
    file.write_bytes(data)
    with pytest.raises(InputError, match=r"edges\.parquet: cannot be read.*CRC"):
        api.dry_run(spark, file, config())


def part(transaction, number=0):
    return f"part-0000{number}-tid-{transaction}-5f1c-1-c000.snappy.parquet"


def from_databricks(folder, files, begun, **committed):
    folder.mkdir(parents=True)
    for name in files:
        (folder / name).write_text("x")
    for transaction in begun:
        (folder / f"_started_{transaction}").touch()
    for transaction, (added, removed) in committed.items():
        (folder / f"_committed_{transaction[1:]}").write_text(json.dumps({"added": added, "removed": removed}))


@pytest.mark.parametrize("pattern", ["", "day=1", "*/part-*"])
def test_of_a_folder_from_databricks_only_the_committed_files_are_read(tmp_path, pattern):
    # Transaction 1 was tidied up long ago. 3 replaced 2, and a task of it ran twice. 4 never finished.
    files = [part(1), part(2), part(3), part(3, 1), part(4)]
    from_databricks(tmp_path / "day=1", files, [2, 3, 4], _2=([part(2)], []), _3=([part(3)], [part(2)]))
    listing = list_table(ArrowStore(), str(tmp_path / pattern))
    assert [file.entry.name for file in listing.files] == [part(1), part(3)]
    [warning] = listing.warnings("t")
    assert f"{part(2)} (replaced" in warning.message
    assert f"{part(4)} (never committed" in warning.message


@pytest.mark.parametrize(
    ("files", "begun", "words"),
    [([part(1)], [1], "lacks committed files"), ([part(1), part(1, 1), "more.parquet"], [1, 2], "never finished")],
)
def test_a_folder_from_databricks_whose_markers_do_not_settle_it_is_refused(tmp_path, files, begun, words):
    from_databricks(tmp_path / "t", files, begun, _1=([part(1), part(1, 1)], []))
    with pytest.raises(InputError, match=words):
        list_table(ArrowStore(), str(tmp_path))


@pytest.mark.parametrize("source", [pytest.param("path", marks=pytest.mark.smoke), "frame", "table"])
@pytest.mark.parametrize("zone", ["America/Los_Angeles", "Asia/Kolkata"])
def test_an_orc_timestamp_is_in_utc_whatever_the_machines_zone(spark, tmp_path, source, zone):
    times = [dt.datetime(2026, month, 1, hour, 30) for month in (1, 7) for hour in (0, 5, 23)]
    orc.write_table(pa.table({"member": range(len(times)), "at": times}), tmp_path / "t.orc")
    zones = spark._jvm.java.util.TimeZone
    before = zones.getDefault()
    zones.setDefault(zones.getTimeZone(zone))
    try:
        with catalog_table(spark, tmp_path, "orc") as name:
            sources = {"path": str(tmp_path), "frame": spark.read.orc(str(tmp_path)), "table": name}
            table = read_table(spark, sources[source], EXPECT)
            minutes = table.frame.orderBy("member").select(utc_minute(table, "at", None).column).collect()
    finally:
        zones.setDefault(before)
    assert [row[0] for row in minutes] == [day_number(at.date()) * DAY_MINUTES + 60 * at.hour + 30 for at in times]


@pytest.mark.parametrize("kind", [pytest.param("parquet", marks=pytest.mark.smoke), "orc", "json", "csv"])
@pytest.mark.parametrize("names", [["007", "7"], ["1e5", "1.50", "1d"], ["9" * 20, "7"], ["search%2Fweb", "+7"]])
def test_an_id_in_a_folders_name_is_kept_as_it_is_spelt(spark, tmp_path, kind, names):
    for k, name in enumerate(names):
        write_table(pd.DataFrame({"member": [k], "y": [1]}), tmp_path / f"cluster={name}" / f"part.{kind}")
    table = read_table(spark, str(tmp_path), EXPECT)
    found = table.frame.orderBy("member").select(table.id("cluster").column).collect()
    assert [row[0] for row in found] == [name.replace("%2F", "/") for name in names]


def test_a_json_file_that_is_mended_is_read_afresh(spark, tmp_path):
    file = write_table(EDGES, tmp_path / "edges.json")
    whole = file.read_text()
    for broken in ("{first", "{second"):
        file.write_text(f"{whole}{broken}\n")
        with pytest.raises(InputError, match=f"1 row.*is not one JSON object: {broken}"):
            api.dry_run(spark, file, config())
    file.write_text(whole)
    assert api.dry_run(spark, file, config())["counts"]["rows_read"] == len(EDGES)
