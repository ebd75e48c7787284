"""The user's edge table: its window, its ids, its scores and what can be wrong with them."""

import datetime as dt
import itertools
import re
from dataclasses import dataclass, replace

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.boosts.design.graph_tasks import RowKind
from oasis_spark.common import limits
from oasis_spark.common.words import fold
from oasis_spark.config import Arm, Config
from oasis_spark.errors import InputError
from oasis_spark.groups.columns import SIDES
from oasis_spark.runtime.files import reason
from oasis_spark.runtime.memory import Cache
from oasis_spark.tables.likely import id_cure
from oasis_spark.tables.reader import Source, expect_edges, read_table
from oasis_spark.tables.spellings import NULL_MARKERS
from oasis_spark.tables.table import (
    Check,
    InputTable,
    Value,
    amount_checks,
    any_of,
    col,
    first_values,
    text_columns,
    with_quoted_numbers,
)
from oasis_spark.tables.text.parse import LINE
from oasis_spark.tables.window import edge_window

# Our columns sit beside the user's, which `score_sql` must still see under their own names.
PRODUCER, CONSUMER, STATE, COPY = "_oasis_producer", "_oasis_consumer", "_oasis_state", "_oasis_copy"
DAY = "_oasis_day"  # of the window, from 0
REQUEST = "_oasis_request"  # a hash, where the settings name that column
DEGREES = ("producer_degree", "consumer_degree")
_CLOCK = r"\b(current_(date|time|timestamp)\b|(now|curdate|localtimestamp|unix_timestamp)\s*\(\s*\))"
_CHAINED = r"[-+*/%|&]|\b(and|or|not|case|div)\b"  # each of these can make an expression one level deeper


@dataclass(frozen=True)
class EdgeTable:
    table: InputTable
    rows: DataFrame  # the table, with PRODUCER, CONSUMER, STATE, DAY and COPY (true for an undirected row's mirror)
    checks: list[Check]  # all but those on scores, which need the degrees
    strength: Column
    scores: list[Value]
    empty: list[Column]  # for each arm, whether the row's score is empty, or a column that it is worked out from is
    degrees_used: frozenset[str]
    rows_expected: int | None  # of the table's own, in `rows`


def recent_days(config: Config) -> int:
    """Return how many of the window's last days count as recent.

    That is about as long as a run is in force, while leaving half of the window to compare with.
    """
    return min(3, config.edges.window_days // 2) if config.edges.time else 0


def _mentions(sql: str, name: str) -> bool:
    return bool(re.search(rf"(?<!\w){re.escape(name.replace('`', '``'))}(?!\w)", sql, re.IGNORECASE))


def _typed_for_sql(table: InputTable, sql: str) -> tuple[dict[str, Column], list[Check]]:
    """Return a text file's columns as the numbers and booleans that an expression would see in Parquet."""
    typed, checks = {}, []
    for name in sorted(table.numbers | table.booleans):
        if _mentions(sql, name):
            value = table.number(name)
            typed[name] = value.column == 1 if name in table.booleans else value.column
            checks += value.checks
    return typed, checks


def _bracket_depth(sql: str) -> int:
    return max(itertools.accumulate((character == "(") - (character == ")") for character in sql), default=0)


def _sql_score(arm: Arm, frame: DataFrame, table: InputTable) -> Column:
    """Return the column that an arm's `score_sql` gives.

    Spark reads the text as one expression, so it cannot be a statement.
    """
    sql = arm.score_sql or ""
    label = f'arm "{arm.name}": score_sql ({sql if len(sql) <= 300 else sql[:300] + "…"})'
    too_deep = InputError(f"{label} is nested too deeply. Simplify it, or work the score out in a column of the table.")
    if _bracket_depth(sql) > limits.SQL_DEPTH or len(re.findall(_CHAINED, sql, re.IGNORECASE)) > limits.SQL_OPERATORS:
        raise too_deep
    probe = frame.withColumns({name: F.lit(1).cast("long") for name in DEGREES})
    changing = InputError(f"{label} would change from one run to the next. Take out rand(), the clock and the like.")
    try:
        score = F.expr(sql)
        # A filter refuses aggregates, windows and generators, none of which is a function of one row.
        kind = probe.where(score.isNotNull()).select(score).schema[0].dataType.typeName()
        # And an aggregate refuses whatever is not deterministic.
        _ = probe.agg(F.count(score)).schema
    except (PySparkException, Py4JJavaError) as error:
        if "StackOverflow" in str(error) or "too complex" in str(error):
            raise too_deep from None
        if not isinstance(error, AnalysisException):
            raise
        if re.search("non-?deterministic expression", str(error), re.IGNORECASE):
            raise changing from None
        columns = ", ".join([*table.names[:20], *DEGREES])
        problem = reason(error).split(" Did you mean")[0].split(" SQLSTATE")[0]
        raise InputError(f"{label} is not valid: {problem} It may use: {columns}.") from None
    if kind not in ("byte", "short", "integer", "long", "float", "double", "decimal", "boolean"):
        raise InputError(f"{label} gives a {kind}. It must give a number.")
    if re.search(_CLOCK, sql, re.IGNORECASE):
        raise changing
    return score.cast("double")


def score_label(arm: Arm) -> str:
    return f'column "{arm.score}"' if arm.score else f'the score_sql of arm "{arm.name}" ({arm.score_sql})'


def request_of(table: InputTable, name: str) -> Value:
    """Read the column that tells a consumer's requests apart, as a hash. A time will do as well as an id."""
    raw, kind = table.typed(name)
    if not isinstance(kind, T.AtomicType):
        raise table.wrong_type(name, "ids or times")
    text = (F.unix_micros(raw) if isinstance(kind, T.TimestampType) else raw).cast("string")
    is_empty = text.isNull() | F.trim(text).isin("", "NaN", *NULL_MARKERS)
    cure = "Every row needs its request. Leave such rows out, or unset edges.request."
    return Value(F.when(~is_empty, F.xxhash64(text)), [Check(is_empty, f'column "{name}" is empty', cure)])


def read_edges(spark: SparkSession, source: Source, config: Config, as_of: dt.date, cache: Cache) -> EdgeTable:
    edges, window = config.edges, edge_window(config, as_of)
    keep = window.keeps if window else None
    table = read_table(spark, source, expect_edges(config), keep)
    wanted = {getattr(edges, side): id_cure("edges", side, table.names) for side in SIDES}
    named = {key: getattr(edges, key) for key in ("strength", "time", "partition", "request")}
    wanted |= {name: f"Set edges.{key} to the right column." for key, name in named.items() if name}
    wanted |= {arm.score: f'Set the score of arm "{arm.name}" to the right column.' for arm in config.arms if arm.score}
    table.require(wanted)

    sql = " ".join(arm.score_sql or "" for arm in config.arms)
    if not table.parsed and text_columns(table, table.names) == table.names:  # all text, so read as a CSV would be
        ids = fold(edges.producer), fold(edges.consumer), fold(edges.request or "")
        used = [
            name
            for name in table.names
            if fold(name) not in ids and (_mentions(sql, name) or fold(name) in map(fold, wanted))
        ]
        table = with_quoted_numbers(table, first_values(table, used))
    frame, inside, offset, time_checks = table.frame, F.lit(True), F.lit(0), []
    if window:
        frame, inside, day = window.apply(table)
        offset, time_checks = day.column - window.first, day.checks
    ends = [table.id(edges.producer), table.id(edges.consumer)]
    producer, consumer = (end.column for end in ends)
    if len({field.dataType for field in frame.select(producer, consumer).schema}) > 1:
        producer, consumer = producer.cast("string"), consumer.cast("string")
    state = (
        F.when(~table.is_row | inside.isNull(), RowKind.NOT_AN_EDGE.value)
        .when(~inside, RowKind.OUTSIDE_WINDOW.value)
        .when(producer.isNull() | consumer.isNull(), RowKind.NOT_AN_EDGE.value)
        .when(F.lit(not edges.bipartite) & (producer == consumer), RowKind.SELF_LOOP.value)
        .otherwise(RowKind.KEPT.value)
    )

    typed, row_checks = _typed_for_sql(table, sql)
    numbers = {name: table.number(name) for name in [edges.strength, *(arm.score for arm in config.arms)] if name}
    requests = {REQUEST: request_of(table, edges.request)} if edges.request else {}
    row_checks += [check for value in (*numbers.values(), *requests.values()) for check in value.checks]
    row_checks = [Check((state == RowKind.KEPT.value) & c.failed, c.problem, c.cure, c.value) for c in row_checks]
    id_checks = [Check(inside & c.failed, c.problem, c.cure, c.value) for end in ends for c in end.checks]

    # Every check on the raw text is settled here, since the raw columns are then replaced by their typed selves.
    raw_checks = list({check.problem: check for check in [*time_checks, *id_checks, *row_checks]}.values())
    ours = {PRODUCER: producer, CONSUMER: consumer, STATE: state, DAY: offset}
    ours |= {name: value.column for name, value in requests.items()}
    ours |= {f"_oasis_number_{k}": value.column for k, value in enumerate(numbers.values())}
    checks, unreadable = [], {}
    for k, check in enumerate(raw_checks):
        ours[f"_oasis_failed_{k}"] = check.failed
        ours[f"_oasis_value_{k}"] = (
            F.when(check.failed, check.value.cast("string")) if check.value is not None else F.lit(None)
        )
        checks.append(Check(F.col(f"_oasis_failed_{k}"), check.problem, check.cure, F.col(f"_oasis_value_{k}")))
        unreadable[check.problem] = checks[-1]
    keys = [table.find(edges.producer), table.find(edges.consumer)]
    needed = [name for name in table.names if (name in keys or _mentions(sql, name)) and fold(name) not in DEGREES]
    rows = frame.select(LINE, *(typed.get(n, col(n)).alias(n) for n in needed), *(v.alias(k) for k, v in ours.items()))
    rows = cache.persist(rows) if table.parsed else rows

    def number(name: str) -> Value:
        own = [unreadable[check.problem] for check in numbers[name].checks]
        return Value(F.col(f"_oasis_number_{list(numbers).index(name)}"), own)

    def score(arm: Arm) -> Value:
        if arm.score_sql:
            return Value(_sql_score(arm, rows, table), [c for c in checks if c.problem.endswith("finite number")])
        return number(arm.score) if arm.score else Value(F.lit(1.0))

    strength = F.lit(1.0)
    if edges.strength:
        strength = number(edges.strength).column
        kept, what = F.col(STATE) == RowKind.KEPT.value, f'column "{edges.strength}"'
        checks += _value_checks(number(edges.strength), kept, what, "Strengths")
    scores = [score(arm) for arm in config.arms]

    def is_empty(arm: Arm, value: Column) -> Column:
        inputs = [col(name).isNull() for name in needed if _mentions(arm.score_sql or "", name)]
        return value.isNull() & (any_of(inputs) if arm.score_sql else F.lit(True))

    empty = [is_empty(arm, value.column) for arm, value in zip(config.arms, scores, strict=True)]
    degrees_used = frozenset(name for name in DEGREES if _mentions(sql, name))
    rows, expected = _both_directions(rows, edges.undirected), window.rows_to_read(table) if window else table.rows
    return EdgeTable(table, rows, checks, strength, scores, empty, degrees_used, expected)


def _value_checks(
    value: Value, needed: Column, what: str, plural: str, if_missing: str = "", if_negative: str = ""
) -> list[Check]:
    """Return the checks that an amount is there and sound.

    Its own `checks` are those that already explain a missing value.
    """
    explained = any_of([check.failed for check in value.checks])
    cure = f"{plural} must be given, and 0 or more.{if_missing}"
    missing = Check(value.column.isNull() & ~explained, f"{what} has no value", cure)
    infinite, negative = amount_checks(value.column, what, plural)
    checks = [missing, infinite, replace(negative, cure=negative.cure + if_negative)]
    return [replace(check, failed=needed & check.failed) for check in checks]


def exp_of(column: str) -> str:
    """Write the exponential of a column as a `score_sql`."""
    return f"exp({column})" if re.fullmatch(r"[A-Za-z_]\w*", column) else f"exp(`{column.replace('`', '``')}`)"


def score_checks(score: Value, needed: Column, arm: Arm, config: Config) -> list[Check]:
    if_missing = ' If that ranker did not consider those pairs, set edges.missing_score = "zero".'
    if config.edges.missing_score:
        if_missing = " Make it give a number wherever the columns that it uses have one."
    elif config.pilot:
        if_missing += " Otherwise check that the name and the shares, or --members, are those that the pilot served."
    else:
        if_missing += ' If it scored only its own consumers, as in a pilot, set compensation.targets = "pooled".'
    as_weights = exp_of(arm.score) if arm.score else f"exp({arm.score_sql})"
    if_negative = f' If they are logits, give the arm score_sql = "{as_weights}" in their place.'
    return _value_checks(score, needed, score_label(arm), "Scores", if_missing, if_negative)


def _both_directions(rows: DataFrame, undirected: bool) -> DataFrame:
    if not undirected:
        return rows.withColumn(COPY, F.lit(False))
    copies = F.when(F.col(STATE) == RowKind.KEPT.value, F.array(F.lit(False), F.lit(True))).otherwise(
        F.array(F.lit(False))
    )
    ends = {
        a: F.when(F.col(COPY), F.col(b)).otherwise(F.col(a)) for a, b in ((PRODUCER, CONSUMER), (CONSUMER, PRODUCER))
    }
    return rows.withColumn(COPY, F.explode(copies)).withColumns(ends)
