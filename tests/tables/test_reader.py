import datetime as dt
import gzip
import json

import pandas as pd
import pytest
from chispa import assert_df_equality

from oasis_spark.config import TextFormat
from oasis_spark.errors import InputError
from oasis_spark.runtime.memory import require_driver_memory
from oasis_spark.tables import reader
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.text import files as text_files
from oasis_spark.tables.text.sniff import Expect
from oasis_spark.tables.times import utc_day
from tests.support import spark_conf

EXPECT = Expect("edges", ("producer", "consumer"), TextFormat(), pair=True)
ODD = "a.b `c`"
ROWS = [("007", "42", 0.5), ("zoë", "7", 2.0)]


def read(spark, source, score=ODD):
    table = reader.read_table(spark, str(source), EXPECT)
    table.require({score: ""})
    ends = [table.id(name).column.cast("string").alias(name) for name in EXPECT.ids]
    return table.frame.where(table.is_row).select(*ends, table.number(score).column.alias("score"))


@pytest.mark.smoke
def test_every_format_gives_the_same_table(spark, tmp_path, monkeypatch):
    folder, frame = tmp_path / "we[i]rd {dir} 100%", pd.DataFrame(ROWS, columns=[" Producer", "CONSUMER", ODD])
    (folder / "parts").mkdir(parents=True)
    frame.astype({"CONSUMER": float}).to_parquet(folder / "floats")
    # Spark cannot parse backticks in the schema of an ORC file.
    frame.astype({"CONSUMER": int}).rename(columns={ODD: "a.b c"}).to_orc(tmp_path / "e.orc")
    (folder / "e.jsonl.gz").write_bytes(gzip.compress("\n".join(map(json.dumps, frame.to_dict("records"))).encode()))
    frame.to_csv(folder / "e.txt", sep="\t", index=False, encoding="utf-16")
    frame[:1].to_csv(folder / "parts" / "1.csv", index=False)
    frame[1:].iloc[:, ::-1].to_csv(folder / "parts" / "2.csv.gz", index=False, sep=";", decimal=",", encoding="cp1252")
    (folder / "parts" / "_SUCCESS").touch()
    frame.to_csv(tmp_path / "part-1.csv", index=False)
    spark.createDataFrame(frame).createOrReplaceTempView("some_edges")
    expected = spark.createDataFrame(ROWS, "producer string, consumer string, score double")
    for source in [*folder.iterdir(), tmp_path / "part-*.csv", "table:some_edges"]:
        assert_df_equality(read(spark, source), expected, ignore_row_order=True, ignore_nullable=True)
    assert_df_equality(read(spark, tmp_path / "e.orc", "a.b c"), expected, ignore_row_order=True, ignore_nullable=True)
    monkeypatch.setattr(text_files, "SMALL_FILE_BYTES", 0)  # as if large, so Spark splits the lines
    assert_df_equality(read(spark, folder / "parts"), expected, ignore_row_order=True, ignore_nullable=True)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("e.csv", None, "no such file"),
        ("e.csv", b"", "is empty"),
        ("e.xlsx", b"PK\3\4", "Save the table as CSV"),
        ("e.json", b'[{"producer": 1}]', "JSON Lines"),
        ("e.parquet", b"PAR1 and no more", "cannot be read as parquet"),
        ("_e.csv", b"1,2", "Rename it"),
    ],
)
def test_a_file_that_is_no_table_is_refused(spark, tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(spark, tmp_path / name)


def test_a_table_name_is_never_sql(spark):
    with pytest.raises(InputError, match="not a table name"):
        read(spark, "table:x; drop table y")


def test_broken_json_and_inexact_ids_are_counted(spark, tmp_path):
    (tmp_path / "e.jsonl").write_text('{"producer": 1.5}\n{"producer": 1e17}\n{"producer": 3}\n{oops\n')
    table = reader.read_table(spark, str(tmp_path / "e.jsonl"), EXPECT)
    broken, inexact = table.diagnose(table.frame, table.checks(table.id("producer").checks), ["producer"])
    assert "1 row" in broken
    assert "{oops" in broken
    assert "2 rows" in inexact


def days(spark, values, kind="string", order=None):
    table = InputTable.of(spark.createDataFrame([(value,) for value in values], f"t {kind}"), "edges", "edges")
    return [day for (day,) in table.frame.select(utc_day(table, "t", order).column).collect()]


@pytest.mark.smoke
@pytest.mark.parametrize("zone", ["Pacific/Kiritimati", "America/Los_Angeles"])
def test_every_spelling_of_a_time_gives_the_same_utc_day(spark, zone):
    late = dt.datetime(2026, 3, 14, 23, 30, tzinfo=dt.UTC)
    day, seconds = (late.date() - dt.date(1970, 1, 1)).days, int(late.timestamp())
    digits = [2026031400, 2026031423, 202603142330, 20260314235959, 20260314233059999]
    texts = [
        *(
            "2026-03-14",
            "2026-03-14 23:30:00",
            "2026-03-14T00:00:00.000Z",
            "2026-03-15T01:30+02:00",
            "2026-03-13 19:00:00 -0500",
        ),
        *(
            "2026/3/14",
            "20260314",
            str(seconds),
            f"{seconds}000",
            "14/03/2026",
            "14.03.2026 23:30",
            "14 Mar 2026",
            "March 14, 2026",
        ),
        *map(str, digits),
        *("2026-03-13 17:00:00.000 America/Los_Angeles", "2026-03-15T05:29 Asia/Kolkata", "14/3/2026 0:00 Etc/UTC"),
        *("2026-03-13 21:00 America/Argentina/Buenos_Aires", "2026-03-15T00:30+01:00[Europe/Zurich]"),
    ]
    zones = ["2026-03-14 12:00 Mars/Olympus", "2026-03-14 12:00 IST"]
    with spark_conf(spark, session_timeZone=zone):
        assert days(spark, [*texts, "soon", "2026-02-30", "46095", *zones]) == [day] * len(texts) + [None] * 5
        assert days(spark, [seconds, seconds * 1000, 20260314, *digits], "long") == [day] * 8
        for value, kind in ((late, "timestamp"), (late.replace(tzinfo=None), "timestamp_ntz"), (late.date(), "date")):
            assert days(spark, [value], kind) == [day]


def test_day_and_month_are_settled_or_refused(spark):
    with pytest.raises(InputError, match=r"03/04/2026.*date_order"):
        days(spark, ["03/04/2026"])
    march = days(spark, ["2026-03-04"])
    assert days(spark, ["03/04/2026", "3/14/2026 9:30 PM"])[:1] == days(spark, ["03/04/2026"], order="mdy") == march


def test_what_cannot_fit_the_driver_names_the_setting(spark):
    require_driver_memory(spark, 8 * 40_000_000, "Exposures")
    with pytest.raises(InputError, match=r"spark\.driver\.memory to at least 13g"):
        require_driver_memory(spark, 4 * 10**9, "Exposures")
    with pytest.raises(InputError, match=r"spark\.driver\.memory to at least 5g"):
        require_driver_memory(spark, 10**8, "Sums", held=8 * 10**9)
