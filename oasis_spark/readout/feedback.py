"""Reading the table of feedback: what each consumer gave each producer. A kind of design sums it in its own way."""

from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.common.words import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, quoted
from oasis_spark.groups.columns import SIDES, member_text
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.accounts import Owned
from oasis_spark.readout.days import InPeriod, PeriodReader, RowCounter, RowParts, window_of
from oasis_spark.readout.metrics import examined, why_no_metric
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.tables.likely import words_of
from oasis_spark.tables.reader import Source, expect_pairs, pair_columns, read_table
from oasis_spark.tables.table import Check, InputTable, amount_checks, any_of, require_own_amounts, text_columns

NO_FEEDBACK = {"position", "pos", "rank", "slot", "score", "boost", "factor", "strength", "version"}


def _amounts(table: InputTable, kinds: list[str]) -> tuple[list[Column], list[Check]]:
    columns, checks = [], []
    for name in kinds:
        amount = table.number(name)
        columns.append(amount.column)
        checks += amount.checks + amount_checks(amount.column, f'column "{name}"', "Amounts of feedback")
    return columns or [F.when(table.is_row, 1.0)], checks


def _other_kinds(table: InputTable, used: list[str], dates: list[str], config: Config) -> list[Notice]:
    """Find the columns of amounts that are not read. A ranker's log also has numbers that are no feedback."""
    taken = {fold(name) for name in (*used, config.feedback.time or "", config.edges.strength or "")}
    others = [
        name
        for name in table.names
        if not table.is_repeated(name)
        if fold(name) not in taken and not why_no_metric(table, name, dates) and not NO_FEEDBACK & set(words_of(name))
    ]
    if not others:
        return []
    finding = f"{table.label}: {quoted(others)} may be feedback too, and went unread."
    if config.feedback.values is None and config.kind.models_feedback:
        return [warn("feedback_ignored", finding)]
    return [warn("feedback_not_listed", finding)]


@dataclass(frozen=True)
class FeedbackRows:
    """The table before it is summed."""

    owned: Owned
    rows: DataFrame  # producer, consumer, feedback_k for each kind, any day, is_row, skipped, fault
    checks: list[Check]
    keys: list[str]  # the columns of ids

    def require_sound(self, rows_read: int, faults: int) -> None:
        """Refuse the table if the pass that summed it met a fault, or missed a row."""
        table = self.owned.period.table
        if faults:
            raise InputError(*table.diagnose(table.frame, self.checks, self.keys))
        require_all_read(table.label, rows_read, table.rows)


def read_feedback(spark: SparkSession, source: Source, counter: RowCounter, responses: InPeriod | None) -> FeedbackRows:
    experiment = counter.experiment
    config, window = experiment.config, window_of(experiment, experiment.config.feedback)
    kinds = config.feedback.kinds
    expect = expect_pairs("feedback", config.feedback, config, kinds)
    table = read_table(spark, source, expect, window.keeps if window else None)
    keys, cures = pair_columns(table, config.feedback, config)
    cure = "Name the columns of amounts in feedback.values, or set it to [] to count the rows."
    table.require(cures | dict.fromkeys(kinds, cure))
    require_own_amounts(table, kinds)
    # Only a column of text can hide true and false, and only the other columns can be dates.
    own = [table.find(name) or "" for name in kinds]
    texts = [] if table.parsed else text_columns(table, own)
    table, dates = examined(
        table, [*keys, *(name for name in own if name not in texts), *([window.time] if window else [])]
    )
    ends = {side: experiment.ids.text(table, key) for side, key in zip(SIDES, keys, strict=True)}
    amounts, amount_faults = _amounts(table, kinds)
    table = replace(table, warnings=(*table.warnings, *_other_kinds(table, [*keys, *own], dates, config)))
    members = [member_text(config, end.column, side) for side, end in ends.items()]
    reader = PeriodReader(
        counter, config.feedback, RowParts(members, amounts, amounts=amounts), responses or InPeriod(table)
    )
    period = reader.keep(table, [name for name in dates if name not in own])
    table = period.table
    checks = table.checks([check for end in ends.values() for check in end.checks] + amount_faults + period.checks)
    rows = table.frame.select(
        *(end.column.alias(side) for side, end in ends.items()),
        *(amount.alias(f"feedback_{k}") for k, amount in enumerate(amounts)),
        *([] if period.day is None else [period.day.cast("long").alias("day")]),
        table.is_row.alias("is_row"),
        table.is_skipped.alias("skipped"),
        any_of([check.failed for check in checks]).alias("fault"),
    )
    return FeedbackRows(Owned(period, members, "feedback"), rows, checks, keys)
