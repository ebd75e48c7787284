"""What a table's columns hold, judged from their first filled cells where their types do not say."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyspark.sql import types as T

from oasis_spark.tables.spellings import NO_VALUE, NUMBER, are_booleans
from oasis_spark.tables.table import InputTable, col

_SAMPLE_ROWS = 2_000


def first_values(table: InputTable, names: Sequence[str]) -> dict[str, list[Any]]:
    """Up to a fixed number of each column's filled cells. A column that is empty at first is looked at further on."""
    rows = table.frame.where(table.is_row)
    sample = rows.select(*map(col, names)).take(_SAMPLE_ROWS) if names else []
    found = {name: [row[k] for row in sample if row[k] not in (None, "")] for k, name in enumerate(names)}
    for name in names:
        if not found[name] and len(sample) == _SAMPLE_ROWS and name not in table.numbers:
            filled = rows.select(col(name)).where(col(name).cast("string") != "")
            found[name] = [row[0] for row in filled.take(_SAMPLE_ROWS)]
    return found


def text_columns(table: InputTable, names: Sequence[str]) -> list[str]:
    return [name for name in names if isinstance(table.typed(name)[1], T.StringType)]


def with_quoted_numbers(table: InputTable, values: dict[str, list[Any]]) -> InputTable:
    """Marks the text columns that hold only numbers, or true and false. Delimited text has had that done already."""
    if table.parsed:
        return table
    numbers, booleans = set(), set()
    for name in text_columns(table, list(values)):
        votes = [text.strip() for text in values[name] if text.strip().lower() not in NO_VALUE]
        if are_booleans(votes):
            booleans.add(name)
        elif votes and all(re.match(NUMBER, text) and not re.fullmatch(r"0\d+", text) for text in votes):
            numbers.add(name)
    return replace(table, numbers=frozenset(numbers), booleans=frozenset(booleans))
