"""Which files are the table, and what becomes of files whose columns differ."""

import json
import uuid

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from oasis_spark.config import TextFormat
from oasis_spark.errors import InputError, StoreError
from oasis_spark.runtime.failures import explaining_failures
from oasis_spark.runtime.files import ArrowStore
from oasis_spark.tables.listing import list_table
from oasis_spark.tables.reader import read_table
from oasis_spark.tables.text.sniff import Expect
from tests.support import spark_conf, write_table

EXPECT = Expect("responses", ("member",), TextFormat())


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("x")


def listed(source):
    listing = list_table(ArrowStore(), str(source))
    return sorted(file.entry.name for file in listing.files), sorted(listing.sidecars), listing.warnings("t")


def rows(table, *names):
    columns = [table.id("member").column.cast("string"), *(table.number(name).column for name in names)]
    return sorted(map(tuple, table.frame.where(table.is_row).select(*columns).collect()))


def test_every_file_is_data_or_a_sidecar_or_is_named_in_a_warning(tmp_path):
    touch(tmp_path, "a.csv", "000000_0", "2026/01/b.csv", "k=1/c.csv", "_SUCCESS", ".a.csv.crc", "x_$folder$")
    touch(tmp_path, "manifest", "q-manifest.csv", "README.md", "q.csv.metadata", "_old/d.csv", ".e.csv", "f._COPYING_")
    files, sidecars, [warning] = listed(tmp_path)
    assert files == ["000000_0", "a.csv", "b.csv", "c.csv"]
    assert sidecars == ["README.md", "manifest", "q-manifest.csv", "q.csv.metadata"]
    assert warning.code == "files_left_out"
    assert all(name in warning.message for name in ("_old", ".e.csv", "f._COPY"))
    assert listed(tmp_path / "*.csv")[0] == ["a.csv"]
    assert listed(tmp_path / "manifest")[0] == ["manifest"]


@pytest.mark.parametrize("inside", ["", "t", "t/data", "t/data/k=1/a.parquet", "t/data/*/*.parquet"])
@pytest.mark.parametrize(
    ("marker", "kind"),
    [("_delta_log/0.json", "Delta"), (".hoodie/x", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")],
)
def test_no_path_into_a_table_format_reads_its_files(tmp_path, inside, marker, kind):
    touch(tmp_path / "t", "data/k=1/a.parquet", marker)
    with pytest.raises(InputError, match=f"{kind} table.*table:NAME"):
        listed(tmp_path / inside)


def test_a_transactional_hive_table_is_refused_and_a_plain_metadata_folder_is_not(tmp_path):
    touch(tmp_path, "hive/delta_0000001_0000001_0000/bucket_0", "plain/metadata/README", "plain/a.csv")
    with pytest.raises(InputError, match="transactional Hive"):
        listed(tmp_path / "hive")
    assert listed(tmp_path / "plain")[0] == ["a.csv"]


@pytest.mark.parametrize("inside", ["", "k=1"])
def test_a_streaming_sink_gives_only_the_files_in_its_log(tmp_path, inside):
    touch(tmp_path, "k=1/a b.parquet", "k=1/c.parquet", "k=1/stray.parquet", "_spark_metadata/0")
    for batch, name in (("0", "a%20b"), ("9.compact", "c")):
        entry = json.dumps({"path": f"hdfs://elsewhere/k=1/{name}.parquet", "action": "add"})
        (tmp_path / "_spark_metadata" / batch).write_text(f"v1\n{entry}")
    files, _, [warning] = listed(tmp_path / inside)
    assert files == ["a b.parquet", "c.parquet"]
    assert "stray.parquet (not in the streaming" in warning.message
    (tmp_path / "k=1" / "c.parquet").unlink()
    with pytest.raises(InputError, match=r"lacks files that its _spark_metadata lists \(c\.parquet\)"):
        listed(tmp_path)
    assert list_table(ArrowStore(), str(tmp_path), lambda partition: partition != (("k", "1"),)).ruled_out == 1


@pytest.mark.parametrize("kind", [pytest.param("parquet", marks=pytest.mark.smoke), "orc", "json", "csv"])
def test_files_at_any_depth_and_with_other_columns_make_one_table(spark, tmp_path, kind):
    places = ["top", "late/below", "2026/01/03/deep", "k=1/beside", "k=1/x/j=2/nested", "more/j=3/other"]
    for k, place in enumerate(places):
        # Files differ in the ids' type, the numbers' type and a name's case, and only one has refunds.
        frame = pd.DataFrame({"member": [str(k) if k == 1 else k], "Y" if k == 2 else "y": [k + 0.5 if k % 2 else k]})
        write_table(frame.assign(refunds=7) if k == 3 else frame, tmp_path / f"{place}.{kind}")
    table = read_table(spark, str(tmp_path), EXPECT)
    assert rows(table, "y", "refunds", "k", "j") == [
        ("0", 0, None, None, None),
        ("1", 1.5, None, None, None),
        ("2", 2, None, None, None),
        ("3", 3.5, 7, 1, None),
        ("4", 4, None, 1, 2),
        ("5", 5.5, None, None, 3),
    ]
    [warning] = table.warnings
    assert warning.code == "columns_differ"
    assert '"refunds" from 5 files' in warning.message


def test_a_folder_of_two_formats_or_with_a_file_of_another_table_is_refused(spark, tmp_path):
    frame = pd.DataFrame({"member": [1], "y": [2]})
    for name in ("mixed/a.parquet", "mixed/a.csv", "odd/a.parquet"):
        write_table(frame, tmp_path / name)
    write_table(frame[["y"]], tmp_path / "odd" / "b.parquet")
    for folder, message in (
        ("mixed", r"mixes text \(.*a\.csv\) and parquet"),
        ("odd", 'b.parquet: has no column "member"'),
    ):
        with pytest.raises(InputError, match=message):
            read_table(spark, str(tmp_path / folder), EXPECT)


@pytest.mark.smoke
def test_a_column_that_spark_cannot_read_matters_only_if_it_is_used(spark, tmp_path):
    request = pa.array([uuid.UUID(int=1).bytes], pa.uuid())
    columns = {
        "member": [1],
        "y": pa.array([2], pa.uint8()),
        "request": request,
        "t": pa.array([5], pa.timestamp("ns")),
    }
    pq.write_table(pa.table(columns), tmp_path / "r.parquet")
    with spark_conf(spark, legacy_parquet_nanosAsLong="false"):
        table = read_table(spark, str(tmp_path), EXPECT)
        assert rows(table, "y") == [("1", 2)]
    for name, cure in (("request", "Export it as text"), ("t", "nanosAsLong")):
        with pytest.raises(InputError, match=f'"{name}" has the type.*{cure}'):
            table.require({name: ""})


@pytest.mark.smoke
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_a_file_that_vanishes_is_not_called_damaged(spark, tmp_path, kind):
    file = write_table(pd.DataFrame({"member": [1]}), tmp_path / f"r.{kind}")
    table = read_table(spark, str(file), EXPECT)
    file.unlink()
    with pytest.raises(StoreError, match="vanished while it was being read"), explaining_failures():
        rows(table)


def test_a_file_whose_pages_are_damaged_is_bad_input(spark, tmp_path):
    file = write_table(pd.DataFrame({"member": range(1000)}), tmp_path / "r.parquet")
    data = file.read_bytes()
    file.write_bytes(data[:4] + b"\xff" * 200 + data[204:])
    with pytest.raises(InputError, match=r"r\.parquet: cannot be read. It is damaged"), explaining_failures():
        rows(read_table(spark, str(file), EXPECT))


def test_a_scheme_that_pyarrow_lacks_is_never_a_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match="dbfs:/x: cannot be reached"):
        ArrowStore().folder_for_output("dbfs:/x")
    assert not list(tmp_path.iterdir())
