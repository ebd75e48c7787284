"""Responses with a row for each event: a metric for each name, or else a warning that the names were added together."""

import re
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common import limits
from oasis_spark.common.names import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, some, suggestion
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.inputs.member_rows import finite_numbers
from oasis_spark.readout.inputs.responses.roles import Columns, Wanted
from oasis_spark.tables.likely import snake_case
from oasis_spark.tables.spellings import NULL_MARKERS
from oasis_spark.tables.table import Check, InputTable

_LONGEST_NAME = 200
_NAMES_EVENTS = re.compile(r"(.*_)?(event|action|activity|metric|measure|kpi|variable)(_(name|type|kind|key))?")
_ANY_AMOUNT = re.compile(r"(.*_)?(value|val|amount|count|cnt|quantity|qty|total|n)")
_MOST_SUSPECTS = 3


@dataclass(frozen=True)
class Events:
    columns: Columns
    values: list[Column]  # for each of `columns.values`, null on the rows of other events
    is_empty: Column  # a row's amount is, and counts as 0
    content: list[Column]
    checks: list[Check]
    warnings: list[Notice]


def _name_text(table: InputTable, column: str) -> Column:
    raw, kind = table.typed(column)
    if not isinstance(kind, T.AtomicType):
        raise table.wrong_type(column, "the names of events")
    trimmed = F.substring(F.trim(raw.cast("string")), 1, _LONGEST_NAME)
    return F.when(~trimmed.isin("", *NULL_MARKERS), trimmed)


def event_names(table: InputTable, column: str) -> dict[str, str]:
    """Each event's spelling, by its name in lower case. This takes a pass over that column."""
    text = _name_text(table, column)
    spellings = table.frame.where(table.is_row & text.isNotNull()).groupBy(F.lower(text)).agg(F.min(text))
    found = {row[0]: row[1] for row in spellings.take(limits.COLUMNS + 1)}
    if len(found) > limits.COLUMNS:
        raise InputError(
            f'{table.label}: column "{column}" has over {limits.COLUMNS:,} values, so it cannot name the events.'
            " Correct responses.names."
        )
    return dict(sorted(found.items()))


def read_events(table: InputTable, taken: list[str], names: dict[str, str], wanted: Wanted, config: Config) -> Events:
    """As `responses.names` and `responses.values` describe them. `names` are of `event_names`."""
    column, amounts = config.responses.names, config.responses.values
    assert column is not None
    table.require(
        ({amounts: "Correct responses.values, or unset it to count the rows."} if amounts else {})
        | {name: wanted.cures[name] for name in wanted.covariates}
    )
    text, keys = _name_text(table, column), {name: key for key, name in names.items()}

    def own(listed: list[str]) -> list[str]:
        return list({fold(name): names.get(fold(name), name) for name in listed}.values())

    # A rare event may have no row yet. One that is nearly another's name is more likely misspelt.
    unseen = [name for name in wanted.metrics or [] if fold(name) not in names]
    others = [*wanted.in_ratios, *wanted.aggregated]
    unknown = [name for name in others if fold(name) not in names and name not in (*unseen, *wanted.covariates)]
    if wrong := unknown + [name for name in unseen if suggestion(name, keys, closeness=0.8)]:
        raise InputError(
            f'{table.label}: column "{column}" has no event "{wrong[0]}" (it has: {some(list(keys), 20)}).'
            f"{suggestion(wrong[0], keys)} Correct it under [estimate]."
        )
    if not names and wanted.metrics is None:
        raise InputError(f"{table.label}: has no row of any event. Check responses.names.")
    covariates = [table.find(name) or name for name in wanted.covariates]
    used = {fold(name) for name in (*taken, column, amounts or column, *covariates)}
    left_out = {name: "not responses.values" for name in table.names if fold(name) not in used}
    plain = list(keys) if wanted.metrics is None else own(wanted.metrics)
    columns = Columns(plain, own(wanted.in_ratios), covariates, left_out)

    [amount], checks = finite_numbers(table, [amounts]) if amounts else ([F.lit(1.0)], [])
    checks.append(Check(text.isNull(), f'column "{column}" is empty', "Every row needs the name of its event."))
    key = F.lower(text)
    means = own([name for name, how in (config.estimate.aggregate or {}).items() if how == "mean"])
    counted_as_zero = [keys[name] for name in columns.values if name in keys and name not in means]
    listed = some([f'"{name}"' for name in unseen])
    return Events(
        columns=columns,
        values=[F.when(key == F.lit(keys.get(name)), amount) for name in columns.values],
        is_empty=amount.isNull() & key.isin(counted_as_zero),
        content=[text, amount],
        checks=checks,
        warnings=[warn("event_never_seen", f"{table.label}: has no row of {listed}.", unseen)] if unseen else [],
    )


def suspected_names(table: InputTable, columns: Columns, taken: list[str]) -> dict[str, bool]:
    """The unused columns that may name events. Each is marked if it does so even where a member has only one."""
    used = {
        *columns.covariates,
        *map(table.find, taken),
        *(name for name, why in columns.left_out.items() if why == "a time"),
    }
    has_any_amount, found = any(_ANY_AMOUNT.fullmatch(snake_case(name)) for name in columns.values), {}
    for name in table.names:
        snake = snake_case(name)
        if name in used or snake.endswith("id") or not isinstance(table.typed(name)[1], T.StringType | T.IntegralType):
            continue
        if table.is_numeric(name) and not snake.endswith(("_type", "_kind")):
            continue  # a number is a metric, unless it is called a type
        if _NAMES_EVENTS.fullmatch(snake):
            found[name] = has_any_amount
        elif has_any_amount:
            found[name] = False
    return dict(sorted(found.items(), key=lambda item: not item[1])[:_MOST_SUSPECTS])
