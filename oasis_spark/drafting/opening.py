"""Opening a table that nothing is known of yet, and taking the evidence from it."""

from collections.abc import Iterable
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession

from oasis_spark.common.words import fold
from oasis_spark.drafting.evidence import Evidence, take_sample
from oasis_spark.drafting.lists import flattened_table
from oasis_spark.readout.metrics import examined
from oasis_spark.tables.likely import closeness, named_like_id
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.text.sniff import Expect


@dataclass(frozen=True)
class Opened:
    as_stored: InputTable
    table: InputTable  # with a row for each candidate, and a column for each field
    dates: list[str]

    def evidence(self, date_order: str | None, rows: DataFrame | None = None) -> Evidence:
        return take_sample(self.table, self.table.frame if rows is None else rows, self.dates, date_order)


def open_table(spark: SparkSession, source: Source, expect: Expect, known: Iterable[str], may_choose: bool) -> Opened:
    """Open a table. `known` and `may_choose` are as `flattened_table` takes them."""
    known, as_stored = list(known), read_table(spark, source, expect)
    table = flattened_table(as_stored, known, may_choose)
    # Long ids look like times since 1970.
    ids = [
        name
        for name in table.names
        if named_like_id(name) or closeness("member", name) is not None or fold(name) in map(fold, known)
    ]
    return Opened(as_stored, *examined(table, ids))
