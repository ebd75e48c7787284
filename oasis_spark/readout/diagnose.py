"""Runs every check on a readout, and gathers what they find into its diagnostics."""

import datetime as dt
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import functions as F

from oasis_spark import __version__
from oasis_spark.common import limits
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.errors import counted, some
from oasis_spark.experiment.manifest import ArmSizes
from oasis_spark.groups.cells import MEASURED, SHADOW, cell_shares
from oasis_spark.notices import CODES, CORRECTED, WITHHELD, Action, Notice, warn, withholding
from oasis_spark.readout.accounts import Account
from oasis_spark.readout.analysis import Analysis, Prepared
from oasis_spark.readout.census import Census
from oasis_spark.readout.decision import plan_warnings
from oasis_spark.readout.experiment import Experiment
from oasis_spark.readout.inputs import Inputs
from oasis_spark.readout.plugin import Plugin
from oasis_spark.readout.responses import Suspect
from oasis_spark.readout.results import (
    Cap,
    Columns,
    Dates,
    Diagnostics,
    InputCounts,
    Rows,
    RowsByDay,
    RunInForce,
    TableRows,
)
from oasis_spark.stats.checks import Names, Subject, check_response_ratio, run_checks, settle
from oasis_spark.stats.ledger import Ledger, Reason
from oasis_spark.stats.segments import SegmentSummary

# ----------------------------------------------------------------------------------------------------------------------
# The ledgers of the tables, as `diagnostics.json` has them.

_NAMES = {
    "outside_period": [Reason.BEFORE_PERIOD, Reason.AFTER_PERIOD],
    "no_time": [Reason.NO_TIME],
    "empty_array": [Reason.EMPTY_ARRAY],
    "copy": [Reason.COPY],
    "self_loop": [Reason.SELF_LOOP],
    "unknown_id": [Reason.NEW_ID, Reason.ODD_ID],
    "outside_arms": [Reason.OUTSIDE_ARMS],
    "outside_population": [Reason.OUTSIDE_POPULATION],
}


def _rows(by_reason: Floats) -> Rows:
    left_out = {name: int(by_reason[reasons].sum()) for name, reasons in _NAMES.items()}
    return Rows(
        read=int(by_reason.sum()),
        used=int(by_reason[Reason.USED]),
        left_out={name: count for name, count in left_out.items() if count},
    )


def _by_group(counts: Floats, arms: list[str]) -> dict[str, Rows]:
    """Name the ledger's counts by group. `counts` has the shape (reasons, cells + 1)."""
    names = [*(f"{arm}, {group}" for arm in arms for group in ("measured", "shadow")), "no arm"]
    return {name: _rows(own) for name, own in zip(names, counts.T, strict=True) if own.any()}


def _table_rows(account: Account, arms: list[str], first_day: dt.date) -> TableRows:
    by_day = account.ledger.by_day
    days = np.flatnonzero(by_day[:, :-1].any(axis=(0, 2))).tolist() if account.time else []
    return TableRows(
        source=account.label,
        time=account.time,
        **_rows(by_day.sum(axis=(1, 2))).to_dict(),
        groups=_by_group(by_day.sum(axis=1), arms),
        days={(first_day + dt.timedelta(days=day)).isoformat(): _by_group(by_day[:, day], arms) for day in days},
        unknown_ids=list(account.unknown_ids),
    )


def _of_traits(inputs: Inputs, census: Census) -> list[Account]:
    """Account for the rows of traits.

    A member's further rows, in any table of traits, agree with its first and count as copies.
    """
    if inputs.traits is None:
        return []
    counts = np.zeros((len(Reason), 1, len(census.with_traits) + 1))
    counts[Reason.USED, 0, :-1] = census.with_traits
    counts[Reason.OUTSIDE_POPULATION, 0, -1] = inputs.traits.size - census.with_traits.sum()
    counts[Reason.COPY, 0, -1] = inputs.traits.rows_read - inputs.traits.size
    return [Account("traits", inputs.traits.label, None, Ledger(counts, np.empty(0)))]


def table_rows(inputs: Inputs, census: Census) -> dict[str, TableRows]:
    arms, first_day = inputs.experiment.config.arm_names, inputs.experiment.first_day
    return {each.name: _table_rows(each, arms, first_day) for each in (*inputs.accounts, *_of_traits(inputs, census))}


# ----------------------------------------------------------------------------------------------------------------------
# Signs that a table does not mean what the readout takes it to, and the counts of what was read.

_BARELY = 0.25  # of the rows that the arms' share of all members would match


def input_warnings(inputs: Inputs, census: Census) -> list[Notice]:
    return [
        *_unmatched_ids(inputs, census),
        *_summed_booleans(inputs, census),
        *empty_cells_warnings(census.empty_cells),
        *mixed_events(census.mixed_by),
        *_zero_sides(census),
    ]


def mixed_events(mixed_by: list[Suspect]) -> list[Notice]:
    if not mixed_by:
        return []
    suspect, source = mixed_by[0], mixed_by[0].table
    message = (
        f'{source.table.label}: column "{suspect.name}" seems to name each row\'s event, and rows of'
        f" different events would be added together in {some(source.columns.values, 5)}."
    )
    return [warn("events_mixed", message)]


def _zero_sides(census: Census) -> list[Notice]:
    if not census.zero_sides:
        return []
    names = some([f'"{name}"' for name in census.zero_sides])
    message = f"One side of the graph is all 0 in {names}, so each is averaged over the other side alone."
    return [warn("side_all_zero", message)]


def barely_shared(label: str, ours: int, rows: int, matched: float, inputs: Inputs, census: Census) -> list[Notice]:
    """Warn if only `ours` of a table's `rows` are the population's, and only `matched` members have any.

    A table of active members may match few of ours, and one of all members may have few rows of ours. Both at once
    point to ids that are spelt in another way.
    """
    members = census.members.sum()
    expected = _BARELY * members / max(inputs.experiment.first.counts.members, members)
    message = f"{label}: only {ours:,} of its {rows:,} rows are of members in the design's arms."
    return [warn("ids_barely_shared", message)] if ours < expected * rows and matched < members / 2 else []


def _unmatched_ids(inputs: Inputs, census: Census) -> list[Notice]:
    tables = [(each.label, int(each.rows.sum()), each.rows_read, each.with_rows.sum()) for each in census.tables]
    if inputs.traits:
        listed = int(census.with_traits.sum())
        tables.append((inputs.traits.label, listed, inputs.traits.size, listed))
    return [warning for table in tables for warning in barely_shared(*table, inputs, census)]


def _summed_booleans(inputs: Inputs, census: Census) -> list[Notice]:
    summed = [name for name in census.repeated_booleans if name not in inputs.responses.roles.aggregates]
    if not summed:
        return []
    message = f"Members have several rows of true and false in {some(summed)}."
    return [warn("boolean_summed", message)]


def empty_cells_warnings(empty: dict[str, int]) -> list[Notice]:
    """Say how many empty cells of each column were counted as 0."""
    if not empty:
        return []
    listed = ", ".join(f'{counted(count, "empty cell")} in "{name}"' for name, count in empty.items())
    message = f"Counted as 0: {listed}."
    return [warn("empty_cells", message, action=Action.CORRECT)]


def rows_by_day(inputs: Inputs) -> dict[str, RowsByDay]:
    """Count each table's rows by day, through the last day that was read out, so that days with no row show too."""
    first, arms, found = inputs.experiment.first_day, inputs.experiment.config.arm_names, {}
    tables = {"responses": inputs.responses.period.by_day}
    if inputs.pairs:
        tables[inputs.pairs.name] = inputs.pairs.period.by_day[:1]  # by their producer
    for name, sides in tables.items():
        if not any(side.rows.any() for side in sides):
            continue
        days = (inputs.last_day - first).days + 1 if inputs.last_day else len(sides[0].rows)
        rows = np.sum([side.over(min(days, limits.DAYS)).rows for side in sides], axis=0).astype(int).T
        found[name] = RowsByDay(
            days=[(first + dt.timedelta(days=day)).isoformat() for day in range(rows.shape[1])],
            arms={
                arm: {"measured": measured.tolist(), "shadow": shadow.tolist()}
                for arm, measured, shadow in zip(arms, rows[MEASURED], rows[SHADOW], strict=True)
            },
        )
    return found


def input_counts(inputs: Inputs, census: Census, newcomers_rows: int, further: dict[str, Any]) -> InputCounts:
    """Count what was read. `further` are the kind of design's own counts."""
    counts = InputCounts(
        rows_read=census.rows_read,
        lines_skipped=census.lines_skipped,
        rows_outside_arms=census.rows_outside_arms - newcomers_rows,
        rows_merged=census.rows_merged,
        members_without_row=int((census.members - census.with_rows)[census.with_rows.any(axis=1)].sum()),
    )
    outside: dict[str, Any] = Counter()
    for account in (account for account in inputs.accounts if account.time):
        key = (
            f"{account.name}_rows_outside_period"
            if inputs.pairs and account.name == inputs.pairs.name
            else "rows_outside_period"
        )
        outside[key] += account.ledger.count(Reason.BEFORE_PERIOD, Reason.AFTER_PERIOD, Reason.NO_TIME)
    return InputCounts(**counts.to_dict(), **further, **outside)


def design_warnings(experiment: Experiment) -> list[Notice]:
    """Carry over what a design is refused for. A run has it only if it was accepted, or was not yet refused."""
    found: dict[str, Notice] = {}
    for run in experiment.runs:
        for each in run.manifest.warnings:
            if each.code in CODES and CODES[each.code].action is Action.REFUSE and each.action != CORRECTED:
                message = f"In the design of {run.manifest.as_of}: {each.message}"
                found.setdefault(each.code, Notice(each.code, message, WITHHELD))
    return list(found.values())


def response_ratio_warnings(census: Census) -> list[Notice]:
    """Warn where some groups are missing from the responses more often than others.

    Each table, and each of its sides, is judged by itself.
    """
    warnings, members = [], (census.clustered or census).members
    for k, table in enumerate(census.tables):
        with_rows = census.clustered.with_rows[k] if census.clustered else table.with_rows
        for side, with_one_row in enumerate(table.with_one_row):
            several = with_one_row if 2 * with_one_row.sum() < table.with_rows[side].sum() else None
            found = check_response_ratio(members[side], with_rows[side], several)
            warnings += [replace(each, message=f"{table.label}: {each.message}") for each in found]
    return warnings


def _ids_of(inputs: Inputs, keys: Ints) -> list[str]:
    member = F.col("member")
    found = inputs.population.members.select(inputs.experiment.key(member).alias("key"), F.substring(member, 1, 80))
    ids = {row[0]: row[1] for row in found.where(F.col("key").isin(keys.tolist())).collect()}
    return [ids[key] for key in keys.tolist()]


def _subject(analysis: Analysis) -> Subject:
    prepared = analysis.prepared
    inputs, census = prepared.members.inputs, prepared.census
    config = inputs.experiment.config
    return Subject(
        readout=analysis.readout,
        sums=analysis.sums,
        encoder=analysis.encoder,
        spec=prepared.spec,
        sample=prepared.sample,
        names=Names(inputs.responses.roles.values, [*prepared.covariates.columns, *inputs.population.design_features]),
        shares=cell_shares(config),
        group_sizes=census.clustered.clusters if census.clustered else census.members.sum(axis=0),
        tails=census.tails,
        ids_of=partial(_ids_of, inputs),
        winsorized=config.estimate.winsorize is not None,
        uncapped=analysis.uncapped,
        newcomers=analysis.newcomers,
    )


def _all_warnings(prepared: Prepared, of_checks: list[Notice], others: list[Notice]) -> list[Notice]:
    """Gather all the warnings.

    Among those with the same action, what the tables lack comes before what the checks found in the result.
    """
    inputs, census = prepared.members.inputs, prepared.census
    warnings = [
        *design_warnings(inputs.experiment),
        *inputs.warnings,
        *prepared.coverage.warnings,
        *prepared.covariates.warnings,
        *response_ratio_warnings(census),
        *of_checks,
        *input_warnings(inputs, census),
        *plan_warnings(inputs.experiment),
        *others,
    ]
    return settle(warnings, prepared.spec, inputs.responses.roles.values, inputs.experiment.config.accept)


def _what_was_read(prepared: Prepared, plugin: Plugin) -> dict[str, Any]:
    """Return the keys of the diagnostics that describe the experiment and its tables."""
    inputs, census, counted = prepared.members.inputs, prepared.census, prepared.counted
    experiment, roles, members = inputs.experiment, inputs.responses.roles, census.members.sum(axis=0)
    last_day = inputs.last_day.isoformat() if inputs.last_day else None
    return {
        "name": experiment.config.name,
        "settings": experiment.config.estimate,
        "runs": [
            RunInForce(
                as_of=run.manifest.as_of, run_id=run.manifest.run_id, first_day=run.start.isoformat(), days=run.days
            )
            for run in experiment.runs
        ],
        "groups": {
            name: ArmSizes(measured=int(measured), shadow=int(shadow))
            for name, measured, shadow in zip(prepared.spec.arms, members[MEASURED], members[SHADOW], strict=True)
        },
        "counts": input_counts(inputs, census, counted.response_rows if counted else 0, plugin.counts()),
        "rows": table_rows(inputs, census),
        "ignored_columns": roles.ignored,
        "columns": Columns(
            covariates=list(prepared.covariates.columns), aggregates=roles.aggregates, left_out=roles.left_out
        ),
        "period": Dates(first_day=experiment.first_day.isoformat(), last_day=last_day),
        "newcomers": counted.size if counted else None,
        "rows_by_day": rows_by_day(inputs),
    }


def diagnose(
    analysis: Analysis,
    plugin: Plugin,
    segments: list[SegmentSummary],
    caps: list[Cap],
    others: list[Notice],
) -> Diagnostics:
    """Run every check, and gather what they find. `others` are the warnings that were found elsewhere."""
    subject = plugin.subject(_subject(analysis), analysis)
    checked = run_checks(subject, analysis.prepared.members.inputs.experiment.config.kind.checks)
    warnings = _all_warnings(analysis.prepared, checked.warnings, plugin.warnings(analysis) + others)
    metrics = [metric.name for metric in subject.spec.every_metric]
    withheld = {name: list(dict.fromkeys(each.code for each in withholding(warnings, [name]))) for name in metrics}
    codes = dict.fromkeys(code for own in withheld.values() for code in own) if all(withheld.values()) else {}
    return plugin.diagnostics(
        version=__version__,
        headline=subject.readout.headline,
        warnings=warnings,
        withheld={name: own for name, own in withheld.items() if own},
        untrusted=[CODES[code].meaning for code in codes],
        segments=segments,
        caps=caps,
        **_what_was_read(analysis.prepared, plugin),
        **checked.records,
    )
