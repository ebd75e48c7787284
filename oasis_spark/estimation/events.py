"""Responses with a row for each event: a metric for each name, or else a warning that the names were added together."""

import re
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark import limits
from oasis_spark.config import Config
from oasis_spark.errors import InputError, some, suggestion
from oasis_spark.estimation.member_rows import finite_numbers
from oasis_spark.estimation.roles import Roles, snake_case, with_metrics
from oasis_spark.notices import Notice, warn
from oasis_spark.tables.sniff import fold
from oasis_spark.tables.spellings import NULL_MARKERS
from oasis_spark.tables.table import Check, InputTable

_LONGEST_NAME = 200
_NAMES_EVENTS = re.compile(r"(.*_)?(event|action|activity|metric|measure|kpi|variable)(_(name|type|kind|key))?")
_ANY_AMOUNT = re.compile(r"(.*_)?(value|val|amount|count|cnt|quantity|qty|total|n)")
_MOST_SUSPECTS = 3


@dataclass(frozen=True)
class Events:
    roles: Roles
    values: list[Column]  # for each of `roles.values`, null on the rows of other events
    is_empty: Column  # a row's amount is, and counts as 0
    content: list[Column]
    checks: list[Check]
    warnings: list[Notice]


def _names_in(table: InputTable, text: Column, column: str) -> dict[str, str]:
    """Each event's spelling, by its name in lower case. This takes a pass over that column."""
    spellings = table.frame.where(table.is_row & text.isNotNull()).groupBy(F.lower(text)).agg(F.min(text))
    found = {row[0]: row[1] for row in spellings.take(limits.COLUMNS + 1)}
    if len(found) > limits.COLUMNS:
        raise InputError(
            f'{table.label}: column "{column}" has over {limits.COLUMNS:,} values, so it cannot name the events.'
            " Correct responses.names."
        )
    return dict(sorted(found.items()))


def read_events(table: InputTable, taken: list[str], config: Config, in_traits: list[str]) -> Events:
    """As `responses.names` and `responses.values` describe them. The arguments are those of `assign_roles`."""
    column, amounts, settings = config.responses.names, config.responses.values, config.estimate
    assert column is not None
    wanted = [name for name in settings.covariates if name not in in_traits]
    table.require(
        {column: "Correct responses.names."}
        | ({amounts: "Correct responses.values, or unset it to count the rows."} if amounts else {})
        | dict.fromkeys(wanted, "Correct estimate.covariates, or pass it in --traits.")
    )
    raw, kind = table.typed(column)
    if not isinstance(kind, T.AtomicType):
        raise table.wrong_type(column, "the names of events")
    trimmed = F.substring(F.trim(raw.cast("string")), 1, _LONGEST_NAME)
    text = F.when(~trimmed.isin("", *NULL_MARKERS), trimmed)
    names = _names_in(table, text, column)
    keys = {name: key for key, name in names.items()}

    def own(name: str) -> str:
        return (table.find(name) if name in wanted else names.get(fold(name))) or name

    # A rare event may have no row yet. One that is nearly another's name is more likely misspelt.
    unseen = [name for name in settings.metrics or [] if fold(name) not in names]
    others = [*(name for pair in settings.ratios.values() for name in pair), *(settings.aggregate or {})]
    unknown = [name for name in others if fold(name) not in names and name not in (*unseen, *wanted)]
    if wrong := unknown + [name for name in unseen if suggestion(name, keys, closeness=0.8)]:
        raise InputError(
            f'{table.label}: column "{column}" has no event "{wrong[0]}" (it has: {some(list(keys), 20)}).'
            f"{suggestion(wrong[0], keys)} Correct it under [estimate]."
        )
    covariates = [table.find(name) or name for name in wanted]
    used = {fold(name) for name in (*taken, column, amounts or column, *covariates)}
    left_out = {name: "not responses.values" for name in table.names if fold(name) not in used}
    plain = list(keys) if settings.metrics is None else list(dict.fromkeys(map(own, settings.metrics)))
    roles = with_metrics(table, plain, covariates, left_out, config, own)

    [amount], checks = finite_numbers(table, [amounts]) if amounts else ([F.lit(1.0)], [])
    checks.append(Check(text.isNull(), f'column "{column}" is empty', "Every row needs the name of its event."))
    key = F.lower(text)
    counted_as_zero = [keys[name] for name in roles.values if name in keys and not roles.is_mean(name)]
    listed = some([f'"{name}"' for name in unseen])
    return Events(
        roles=roles,
        values=[F.when(key == F.lit(keys.get(name)), amount) for name in roles.values],
        is_empty=amount.isNull() & key.isin(counted_as_zero),
        content=[text, amount],
        checks=checks,
        warnings=[warn("event_never_seen", f"{table.label}: has no row of {listed}.")] if unseen else [],
    )


def suspected_names(table: InputTable, roles: Roles, taken: list[str]) -> dict[str, bool]:
    """The unused columns that may name events. Each is marked if it does so even where a member has only one."""
    used = {
        *roles.covariates,
        *map(table.find, taken),
        *(name for name, why in roles.left_out.items() if why == "a time"),
    }
    has_any_amount, found = any(_ANY_AMOUNT.fullmatch(snake_case(name)) for name in roles.values), {}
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
