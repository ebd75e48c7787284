"""JSON objects that are maps, such as {"author 7": 0.9}. Spark would take each of their keys for a field.

So the types of a table that has one are taken from its first lines, with every plain value read as text.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from pyspark.sql import types as T

from oasis_spark.common import limits
from oasis_spark.common.words import fold
from oasis_spark.tables.text.sniff import Expect

SAMPLE_LINES = 2_000
_OF_A_MAP = {"key", "keys", "value", "values"}
_MANY_KEYS = 30


def _named_as_maps(expect: Expect) -> set[str]:
    """Return all that stands before a `.key` or a `.value` in the names."""
    names = [*(name for names in expect.named.keys for name in names), *expect.named.others]
    names += expect.named.sql.replace("`", " ").replace("(", " ").replace(")", " ").split()
    parts = [fold(name).split(".") for name in names]
    return {".".join(each[:k]) for each in parts for k in range(1, len(each)) if each[k] in _OF_A_MAP}


def may_have_maps(expect: Expect) -> bool:
    return expect.guessing or bool(_named_as_maps(expect))


def _kind(values: list[Any], name: str, is_map: Callable[[str, list[dict[str, Any]]], bool], depth: int) -> T.DataType:
    objects = [each for each in values if isinstance(each, dict)]
    arrays = [each for each in values if isinstance(each, list)]
    if depth > limits.JSON_DEPTH or not (objects or arrays):
        return T.StringType()
    if not objects:
        return T.ArrayType(_kind([each for array in arrays for each in array], name, is_map, depth + 1))
    if name and is_map(name, objects):
        inside = [each for found in objects for each in found.values()]
        return T.MapType(T.StringType(), _kind(inside, f"{name}.value", is_map, depth + 1))
    fields = defaultdict(list)
    for key, value in (pair for found in objects for pair in found.items()):
        fields[key].append(value)
    paths = {key: f"{name}.{key}" if name else key for key in sorted(fields)}
    return T.StructType(
        [T.StructField(key, _kind(fields[key], path, is_map, depth + 1)) for key, path in paths.items()]
    )


def schema_with_maps(lines: Iterable[str], expect: Expect) -> T.StructType | None:
    """Return the types that these lines show, or None if they have no map and Spark can work the types out."""
    named, rows, maps = _named_as_maps(expect), [], []

    def is_map(name: str, objects: list[dict[str, Any]]) -> bool:
        keys = {key for each in objects for key in each}
        has_many = len(keys) >= max(_MANY_KEYS, 2 * sum(map(len, objects)) / len(objects))
        if found := (fold(name) in named and not keys & _OF_A_MAP) or has_many:
            maps.append(name)
        return found

    for line in lines:
        with suppress(ValueError, RecursionError):  # Spark will report it
            rows.append(json.loads(line.removeprefix("\ufeff")))
    kind = _kind(rows, "", is_map, 0)
    return kind if maps and isinstance(kind, T.StructType) else None
