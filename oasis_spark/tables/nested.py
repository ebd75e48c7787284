"""Tables with structs, arrays and maps, as plain rows. Only the fields that the settings name are ever read.

A name with dots reaches into a struct. Where it passes through an array, each element is a row:

    user_id   items                                   user_id   items.author   items.score
    7         [{author: a, score: 0.9},       →       7         a              0.9
               {author: b, score: 0.4}]               7         b              0.4

Arrays that are named together run in parallel. A map has the two fields `key` and `value`, and is always matched to
other maps and to an array of ids by its keys, never by its order.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common.words import fold
from oasis_spark.errors import InputError
from oasis_spark.tables.named import Named
from oasis_spark.tables.table import ELEMENT, NO_ELEMENT, InputTable, any_of, col
from oasis_spark.tables.text.parse import LINE

# ----------------------------------------------------------------------------------------------------------------------
# From a name to a field.

KEY, VALUE = "key", "value"
_OF_A_MAP = {"key": KEY, "keys": KEY, "value": VALUE, "values": VALUE}


def _steps(kind: T.DataType, name: str) -> list[str] | None:
    """Return the fields that a name passes through, or None if it leads nowhere. A field's own name may have dots."""
    if not name:
        return []
    if isinstance(kind, T.ArrayType):
        return _steps(kind.elementType, name)
    if isinstance(kind, T.MapType):
        first, _, rest = name.partition(".")
        if step := _OF_A_MAP.get(fold(first)):
            later = _steps(kind.keyType if step == KEY else kind.valueType, rest)
            return None if later is None else [step, *later]
    if isinstance(kind, T.StructType):
        parts = name.split(".")
        for length in range(len(parts), 0, -1):
            first, rest = ".".join(parts[:length]), ".".join(parts[length:])
            for field in (field for field in kind if fold(field.name) == fold(first)):
                if (later := _steps(field.dataType, rest)) is not None:
                    return [field.name, *later]
    return None


@dataclass(frozen=True)
class Leaf:
    name: str
    lists: tuple[str, ...]  # the names of the arrays and maps that it lies in, from the outermost
    kind: T.DataType
    in_map: bool


def _leaves(name: str, kind: T.DataType, lists: tuple[str, ...], in_map: bool = False) -> Iterator[Leaf]:
    if isinstance(kind, T.StructType):
        for field in kind:
            yield from _leaves(f"{name}.{field.name}", field.dataType, lists, in_map)
    elif isinstance(kind, T.ArrayType):
        yield from _leaves(name, kind.elementType, (*lists, name), in_map)
    elif isinstance(kind, T.MapType):
        yield from _leaves(f"{name}.{KEY}", kind.keyType, (*lists, name), True)
        yield from _leaves(f"{name}.{VALUE}", kind.valueType, (*lists, name), True)
    else:
        yield Leaf(name, lists, kind, in_map)


def nested_leaves(table: InputTable) -> list[Leaf]:
    """Return every plain field that lies in a struct, an array or a map."""
    kinds = {name: table.frame.schema[name].dataType for name in table.names}
    nested = {name: kind for name, kind in kinds.items() if isinstance(kind, T.StructType | T.ArrayType | T.MapType)}
    return [leaf for name, kind in nested.items() for leaf in _leaves(name, kind, ())]


@dataclass(frozen=True)
class _Field:
    """A named field, on the way down to it."""

    name: str
    column: Column
    kind: T.DataType
    steps: list[str]  # that are still to be taken

    def projected(self) -> "_Field":
        """Go down through structs, even inside an array, so that Spark reads nothing else of them."""
        column, kind, steps = self.column, self.kind, list(self.steps)
        while steps:
            inner = kind.elementType if isinstance(kind, T.ArrayType) else kind
            if not isinstance(inner, T.StructType):
                break
            column, own = column.getField(steps[0]), inner[steps.pop(0)].dataType
            kind = own if inner is kind else T.ArrayType(own)
        return _Field(self.name, column, kind, steps)

    @property
    def is_array(self) -> bool:
        return isinstance(self.kind, T.ArrayType)

    @property
    def is_map(self) -> bool:
        return isinstance(self.kind, T.MapType) and bool(self.steps)


def list_length(table: InputTable, name: str) -> Column:
    """Return the length of an array or a map that lies in no other, or null where it is absent."""
    root, *steps = _steps(table.frame.schema, name) or [name]
    column = _Field(name, col(root), table.frame.schema[root].dataType, steps).projected().column
    return F.when(column.isNotNull(), F.size(column))


# ----------------------------------------------------------------------------------------------------------------------
# From arrays and maps to rows.


def _as_text(array: Column) -> Column:
    return F.coalesce(array.cast("array<string>"), F.array().cast("array<string>"))


def _keys_of(maps: list[_Field], arrays: list[_Field], label: str) -> Column:
    """Return the keys that the maps are looked up by. They are the first array's ids, or else all of their own."""
    if not arrays:
        first, *others = [_as_text(F.map_keys(each.column)) for each in maps]
        are_same = ~any_of([other != first for other in others]) if others else F.lit(True)
        return F.when(are_same, first).otherwise(F.array_distinct(F.concat(first, *others)))
    if keyed := [each.name for each in maps if each.steps[0] == KEY]:
        raise InputError(
            f'{label}: "{keyed[0]}" is in a map, which has no order to match that of the array "{arrays[0].name}".'
            " Take the ids from the array, and only values from the map."
        )
    return _as_text(arrays[0].column)


def _as_array(field: _Field, keys: Column) -> _Field:
    """Return a map's keys or values as an array that runs beside these keys."""
    assert isinstance(field.kind, T.MapType)
    if field.steps[0] == KEY:
        return _Field(field.name, keys, T.ArrayType(T.StringType()), field.steps[1:])
    own, values = _as_text(F.map_keys(field.column)), F.map_values(field.column)
    looked_up = F.transform(keys, lambda key: F.get(values, (F.array_position(own, key) - 1).cast("int")))
    column = F.when(own == keys, values).otherwise(looked_up)
    return _Field(field.name, column, T.ArrayType(field.kind.valueType), field.steps[1:])


def _unequal_lengths(arrays: list[_Field]) -> Column:
    """Describe a row whose arrays differ in length, and give null for any other. A null array has no value anywhere."""
    sizes = [F.when(each.column.isNotNull(), F.size(each.column)) for each in arrays]
    if len(sizes) < 2:
        return F.lit(None).cast("string")
    listed = [
        F.concat(F.lit(f'"{each.name}" has '), size.cast("string")) for each, size in zip(arrays, sizes, strict=True)
    ]
    message = F.concat(F.lit("its arrays differ in length: "), F.concat_ws(", ", *listed))
    return F.when(F.greatest(*sizes) != F.least(*sizes), message)


def _explode(table: InputTable, fields: list[_Field], needs_elements: bool) -> tuple[InputTable, list[_Field]]:
    """Give each element of the fields' outermost arrays a row. With `needs_elements`, an empty array is no row."""
    maps, arrays = [each for each in fields if each.is_map], [each for each in fields if each.is_array]
    if maps:
        keys = _keys_of(maps, arrays, table.label)
        arrays += [_as_array(each, keys) for each in maps]
    fault, frame = _unequal_lengths(arrays), table.frame
    filled = [F.coalesce(each.column, F.array().cast(each.kind)).alias(f"at_{k}") for k, each in enumerate(arrays)]
    depth = sum(name.startswith("_oasis_level") for name in frame.columns)
    level, place = f"_oasis_level_{depth}", F.col("_oasis_place")
    frame = frame.withColumn(LINE, F.coalesce(LINE, fault))
    zipped = F.when(table.is_row, F.arrays_zip(*filled))
    frame = frame.select("*", F.posexplode_outer(zipped).alias("_oasis_place", level))
    own = F.coalesce(place, F.lit(NO_ELEMENT)).cast("long")
    columns = {ELEMENT: F.when(F.col(ELEMENT) == 0, own).otherwise(F.xxhash64(ELEMENT, own)) if depth else own}
    if needs_elements:
        columns[LINE] = F.coalesce(LINE, F.when(place.isNull(), ""))
    elements = {
        each.name: _Field(each.name, F.col(level).getField(f"at_{k}"), each.kind.elementType, each.steps)
        for k, each in enumerate(arrays)
        if isinstance(each.kind, T.ArrayType)
    }
    table = replace(
        table,
        frame=frame.withColumns(columns).drop("_oasis_place"),
        rows=None,
        in_arrays=table.in_arrays | set(map(fold, elements)),
    )
    return table, [elements.get(each.name, each).projected() for each in fields]


def _as_struct(fields: list[tuple[list[str], Column]]) -> Column:
    """Put fields back into the structs that their steps lead through, so that SQL finds them by the same names."""
    if not fields[0][0]:
        return fields[0][1]
    names = dict.fromkeys(steps[0] for steps, _ in fields)
    return F.struct(
        *(_as_struct([(steps[1:], each) for steps, each in fields if steps[0] == name]).alias(name) for name in names)
    )


def _is_in_sql(name: str, sql: str) -> bool:
    return bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", sql.replace("`", ""), re.IGNORECASE))


def unnest(table: InputTable, named: Named) -> InputTable:
    """Give each of the named fields a plain column of that very name."""
    if not (leaves := nested_leaves(table)):
        return table
    schema = T.StructType([table.frame.schema[name] for name in table.names])
    keys = [name for names in named.keys if (name := next((each for each in names if _steps(schema, each)), None))]
    in_sql = [leaf.name for leaf in leaves if _is_in_sql(leaf.name, named.sql)]
    names = {fold(name): name.strip() for name in (*keys, *named.others, *in_sql)}
    paths = {name: steps for name in names.values() if (steps := _steps(schema, name))}
    fields = [
        _Field(name, col(root), schema[root].dataType, steps).projected() for name, (root, *steps) in paths.items()
    ]
    fields = [each for each in fields if each.is_array or len(paths[each.name]) > 1]

    table = replace(table, nested=tuple(leaf.name for leaf in leaves))
    while lists := [fold(each.name) for each in fields if each.is_array or each.is_map]:
        table, fields = _explode(table, fields, needs_elements=any(fold(key) in lists for key in keys))
    # A name that is a whole column's takes that column's place, and so its spelling.
    columns = {each.name if paths[each.name][1:] else paths[each.name][0]: each.column for each in fields}
    for root in {paths[name][0] for name in paths if paths[name][1:] and fold(name) in map(fold, in_sql)} - set(
        columns
    ):
        columns[root] = _as_struct(
            [(paths[each.name][1:], each.column) for each in fields if paths[each.name][0] == root]
        )
    kept = [col(name) for name in table.frame.columns if name not in columns and not name.startswith("_oasis_level")]
    return replace(table, frame=table.frame.select(*kept, *(column.alias(name) for name, column in columns.items())))
