import datetime as dt

import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.times import day_number, utc_day
from oasis_spark.tables.window import may_be_inside
from tests.support import config, spark_conf

FORMS = ["%Y-%m-%d", "%Y%m%d", "%Y-%m-%dT%H:%M-11:00", "%Y-%m-%d %H:%M:%S+13", "%d-%m-%Y", "%Y/%m/%d", "%d %b %Y"]


@pytest.mark.parametrize("first", [dt.date(2026, 3, 2), dt.date(2025, 12, 29), dt.date(2034, 3, 14)])
def test_no_time_inside_the_window_and_no_bad_one_is_ruled_out(spark, first):
    """In March 2034 the epoch seconds start with 2026."""
    times = pd.date_range(first - dt.timedelta(days=40), periods=200, freq="11h")
    seconds = [int(time.timestamp()) for time in times]
    texts = [time.strftime(form) for time in times for form in FORMS] + [f"{t.year}-{t.month}-{t.day}" for t in times]
    numbers = [second * unit for second in seconds for unit in (1, 10**3, 10**9)] + [int(f"{t:%Y%m%d}") for t in times]
    numbers += [int(time.strftime(form)) for time in times for form in ("%Y%m%d%H", "%Y%m%d%H%M")]
    columns = [
        ([*texts, *map(str, seconds), "soon", None], "string", "t", 0.25),
        ([*numbers, 7, None], "long", "t", 0.9),
        (seconds, "long", "timestamp_seconds(t)", 0.9),
        ([str(time) for time in times], "string", "cast(t as timestamp_ntz)", 0.9),
    ]
    ends = day_number(first), day_number(first) + 6
    for values, kind, expression, useful in columns:
        with spark_conf(spark, session_timeZone="Pacific/Auckland"):
            frame = spark.createDataFrame([(value,) for value in values], f"t {kind}").selectExpr(f"{expression} t")
            table = InputTable.of(frame, "table", "edges")
            found = frame.select(
                utc_day(table, "t", "dmy", near=ends[0]).column, may_be_inside(*table.typed("t"), *ends)
            ).collect()
        assert all(kept for day, kept in found if day is None or ends[0] <= day <= ends[1])
        assert sum(ends[0] <= day <= ends[1] for day, _ in found if day) > 0.06 * len(found)
        assert sum(not kept for _, kept in found) > useful * len(found)


def test_a_delta_table_without_its_jar_says_what_to_do(spark, tmp_path):
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(api.InputError, match="Pass Delta's jar"):
        api.dry_run(spark, tmp_path, config())
