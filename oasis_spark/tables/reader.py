"""One reader for every table: files, Delta and Iceberg tables, catalog tables and DataFrames."""

import re
from collections.abc import Iterable
from dataclasses import replace

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from oasis_spark.common import limits, progress
from oasis_spark.common.words import fold
from oasis_spark.config import Config, PairIds
from oasis_spark.errors import InputError, counted, some
from oasis_spark.runtime.files import reason
from oasis_spark.runtime.store import store_for
from oasis_spark.tables.likely import id_cure
from oasis_spark.tables.listing import Keep, list_table, table_format
from oasis_spark.tables.named import Named, in_edges
from oasis_spark.tables.nested import unnest
from oasis_spark.tables.storage import read_table_format, with_storage
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.text.files import read_text, require_short_lines
from oasis_spark.tables.text.sniff import Expect
from oasis_spark.tables.typed_files import read_typed

Source = str | DataFrame

_TABLE_NAME = re.compile(r"(\w+|`(?:[^`]|``)+`)(\.(\w+|`(?:[^`]|``)+`))*")


def read_table(spark: SparkSession, source: Source, expect: Expect, keep: Keep | None = None) -> InputTable:
    """Open a table of any kind, with a plain column for each nested field that is named.

    `keep` rules out partitions, so that none of their files is opened here. The caller still filters the rows.
    """
    return unnest(_open(spark, source, expect, keep), expect.named)


def _open(spark: SparkSession, source: Source, expect: Expect, keep: Keep | None) -> InputTable:
    if not isinstance(source, str):
        table = with_storage(InputTable.of(source, expect.section, expect.section), source, None)
        # With no window to apply, a column of the caller's is like any other, even if folders are named by it.
        return table if keep else replace(table, partitions=frozenset(), indexed=False)
    if source.startswith("table:"):
        return _catalog_table(spark, source, expect)
    store = store_for(spark)
    if (frame := read_table_format(spark, store, source)) is not None:
        return with_storage(InputTable.of(frame, source, expect.section), frame, None)
    listing = list_table(store, source, keep)
    # With every partition ruled out, any file will do to show the columns of the empty result.
    files = listing.files or (list_table(store, source).files[:1] if listing.ruled_out else [])
    if not files:
        others = some([*listing.sidecars, *listing.left_out, *listing.uncommitted])
        raise InputError(
            f"{source}: is empty{f' but for {others}' if others else ''}. There are no {expect.section} to read."
        )
    if listing.sidecars:
        progress.note(f"{source}: not data, so skipped: {some(list(dict.fromkeys(listing.sidecars)))}")
    if listing.ruled_out:
        progress.note(f"{source}: {counted(listing.ruled_out, 'partition')} of other dates not read")
    kind = table_format(store, files, source)
    unzipped = require_short_lines(store, [file.entry for file in files]) if kind in ("text", "json") else {}
    if kind == "text":
        table = read_text(spark, store, files, source, expect, unzipped)
    else:
        table = read_typed(spark, store, kind, files, source, expect)
    return replace(
        table,
        partitions=frozenset(fold(key) for file in files for key, _ in file.partition),
        folders=frozenset(file.partition for file in files),
        warnings=(*listing.warnings(source), *table.warnings),
    )


def read_tables(
    spark: SparkSession, sources: list[Source], expect: Expect, keep: Keep | None = None
) -> list[InputTable]:
    """Open several tables of one kind. Among several, a DataFrame is labelled by its place."""
    if not 1 <= len(sources) <= limits.TABLES:
        raise InputError(f"--{expect.section} is given {len(sources)} times. Give from 1 to {limits.TABLES} tables.")
    tables = [read_table(spark, source, expect, keep) for source in sources]
    return [
        table if isinstance(source, str) or len(sources) == 1 else replace(table, label=f"{table.label} {k + 1}")
        for k, (source, table) in enumerate(zip(sources, tables, strict=True))
    ]


def table_name(name: str, setting: str) -> str:
    if not _TABLE_NAME.fullmatch(name):
        raise InputError(
            f'{setting}: "{name}" is not a table name. Write it as database.table, with backticks if needed.'
        )
    return name


def _catalog_table(spark: SparkSession, source: str, expect: Expect) -> InputTable:
    name = table_name(source.removeprefix("table:"), source)
    try:
        frame = spark.table(name)
        return with_storage(InputTable.of(frame, source, expect.section), frame, name)
    except AnalysisException as error:
        raise InputError(f"{source}: {reason(error)}") from None


# ----------------------------------------------------------------------------------------------------------------------
# The columns of ids in a table of pairs: as its settings say, or ours, or else the edges'.


def _candidates(settings: PairIds, config: Config) -> dict[str, list[str]]:
    return {
        "producer": [settings.producer] if settings.producer else ["producer", config.edges.producer],
        "consumer": [settings.consumer] if settings.consumer else ["consumer", config.edges.consumer],
    }


def expect_edges(config: Config) -> Expect:
    edges = config.edges
    return Expect("edges", (edges.producer, edges.consumer), edges, pair=True, named=in_edges(config))


def expect_pairs(section: str, settings: PairIds, config: Config, others: Iterable[str]) -> Expect:
    """Describe a table of pairs. `others` are the columns that it is read for, besides its ids and its time."""
    producers, consumers = _candidates(settings, config).values()
    ids = tuple(dict.fromkeys([producers[0], consumers[0], *producers, *consumers]))
    return Expect(section, ids, settings, named=Named.of([producers, consumers], settings.time, *others))


def pair_columns(table: InputTable, settings: PairIds, config: Config) -> tuple[list[str], dict[str, str]]:
    """Return the producer's column and the consumer's, and the cure for each if the table lacks it."""
    found = {
        side: next((name for name in names if table.find(name)), names[0])
        for side, names in _candidates(settings, config).items()
    }
    if fold(found["producer"]) == fold(found["consumer"]):
        raise InputError(
            f'{table.label}: column "{found["producer"]}" would be both the producer and the consumer. Name two columns'
            f" in {table.section}.producer and {table.section}.consumer."
        )
    return list(found.values()), {name: id_cure(table.section, side, table.names) for side, name in found.items()}
