"""Signs that a table does not mean what the readout takes it to, and the counts of what was read."""

import datetime as dt
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from oasis_spark.common import limits
from oasis_spark.errors import counted, some
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.notices import CODES, CORRECTED, WITHHELD, Action, Notice, warn
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.readout.inputs.ledger.strangers import are_new_consumers
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.inputs.responses.joined import Suspect
from oasis_spark.readout.reduce.census import Census
from oasis_spark.readout.results.diagnostics import InputCounts, RowsByDay
from oasis_spark.stats.checks.randomisation import check_response_ratio
from oasis_spark.stats.checks.rows.ledger import Reason
from oasis_spark.stats.exposure.delivery import Delivery
from oasis_spark.stats.exposure.model import FeedbackModel

_BARELY = 0.25  # of the rows that the arms' share of all members would match


def input_warnings(inputs: Inputs, census: Census, delivery: Delivery | None) -> list[Notice]:
    return [
        *_unmatched_ids(inputs, census, delivery),
        *_summed_booleans(inputs, census),
        *_empty_cells(inputs, census),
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


def _unmatched_ids(inputs: Inputs, census: Census, delivery: Delivery | None) -> list[Notice]:
    """A table of active members may match few of ours, and one of all members may have few rows of ours. Not both."""
    members = census.members.sum()
    expected = _BARELY * members / max(inputs.experiment.first.counts.members, members)
    # For each table: its rows that are the population's, all its rows, and the members that it matches.
    tables = {each.label: (int(each.rows.sum()), each.rows_read, each.with_rows.sum()) for each in census.tables}
    if inputs.feedback:
        tables[inputs.feedback.period.table.label] = (
            census.feedback_rows,
            inputs.feedback.rows_read,
            census.with_feedback.sum(),
        )
    if inputs.traits:
        tables[inputs.traits.label] = (listed := int(census.with_traits.sum()), inputs.traits.size, listed)
    notices = [
        warn(
            "ids_barely_shared",
            f"{label}: only {ours:,} of its {rows:,} rows are of members in the design's arms.",
        )
        for label, (ours, rows, matched) in tables.items()
        if ours < expected * rows and matched < members / 2
    ]
    has_other_pairs = delivery is not None and delivery.unknown_share > 0.99
    if inputs.feedback and has_other_pairs and not are_new_consumers(inputs.feedback.owned, inputs.counter):
        message = "Hardly any feedback is on a pair that the design has, as when its two ids are swapped or misspelt."
        notices.append(warn("ids_barely_shared", message))
    return notices


def _summed_booleans(inputs: Inputs, census: Census) -> list[Notice]:
    summed = [name for name in census.repeated_booleans if name not in inputs.responses.roles.aggregates]
    if not summed:
        return []
    message = f"Members have several rows of true and false in {some(summed)}."
    return [warn("boolean_summed", message)]


def _empty_cells(inputs: Inputs, census: Census) -> list[Notice]:
    empty = census.empty_cells | (inputs.feedback.empty_cells if inputs.feedback else {})
    if not empty:
        return []
    listed = ", ".join(f'{counted(count, "empty cell")} in "{name}"' for name, count in empty.items())
    message = f"Counted as 0: {listed}."
    return [warn("empty_cells", message, action=Action.CORRECT)]


def rows_by_day(inputs: Inputs) -> dict[str, RowsByDay]:
    """Through the last day that was read out, so that days with no row show too."""
    first, arms, found = inputs.experiment.first_day, inputs.experiment.config.arm_names, {}
    tables = {"responses": inputs.responses.period.by_day}
    tables["feedback"] = inputs.feedback.period.by_day[:1] if inputs.feedback else []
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


def input_counts(inputs: Inputs, census: Census, newcomers_rows: int) -> InputCounts:
    counts = InputCounts(
        rows_read=census.rows_read,
        lines_skipped=census.lines_skipped,
        rows_outside_arms=census.rows_outside_arms - newcomers_rows,
        rows_merged=census.rows_merged,
        members_without_row=int((census.members - census.with_rows)[census.with_rows.any(axis=1)].sum()),
    )
    outside: dict[str, Any] = Counter()
    for account in (account for account in inputs.accounts if account.time):
        key = "feedback_rows_outside_period" if account.name == "feedback" else "rows_outside_period"
        outside[key] += account.ledger.count(Reason.BEFORE_PERIOD, Reason.AFTER_PERIOD, Reason.NO_TIME)
    counts = InputCounts(**counts.to_dict(), **outside)
    if inputs.feedback is None:
        return counts
    return InputCounts(
        **counts.to_dict(),
        feedback_rows_read=inputs.feedback.rows_read,
        feedback_lines_skipped=inputs.feedback.lines_skipped,
        feedback_self_loops=inputs.feedback.self_loops,
        feedback_empty_cells=sum(inputs.feedback.empty_cells.values()),
    )


def curve_warnings(inputs: Inputs, model: FeedbackModel) -> list[Notice]:
    if not inputs.feedback or model.observed or all(model.curves):
        return []
    message = "No feedback fell on the sampled edges of an arm, so each edge is assumed to deliver strength × p."
    return [warn("no_feedback_curve", message)]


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
    """Each table, and each of its sides, is judged by itself."""
    warnings, members = [], (census.clustered or census).members
    for k, table in enumerate(census.tables):
        with_rows = census.clustered.with_rows[k] if census.clustered else table.with_rows
        for side, with_one_row in enumerate(table.with_one_row):
            several = with_one_row if 2 * with_one_row.sum() < table.with_rows[side].sum() else None
            found = check_response_ratio(members[side], with_rows[side], several)
            warnings += [replace(each, message=f"{table.label}: {each.message}") for each in found]
    return warnings
