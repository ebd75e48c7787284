"""Signs that a table does not mean what the readout takes it to, and the counts of what was read."""

from typing import Any

from oasis_spark.errors import Notice, counted, some
from oasis_spark.estimation.census import Census
from oasis_spark.estimation.diagnostics import InputCounts
from oasis_spark.estimation.inputs import Inputs
from oasis_spark.estimation.serving import Delivery

_BARELY = 0.25  # of the rows that the arms' share of all members would match


def input_warnings(inputs: Inputs, census: Census, delivery: Delivery | None) -> list[Notice]:
    return [*_unmatched_ids(inputs, census, delivery), *_summed_booleans(inputs, census), *_empty_cells(inputs, census)]


def _unmatched_ids(inputs: Inputs, census: Census, delivery: Delivery | None) -> list[Notice]:
    """A table of active members may match few of ours, and one of all members may have few rows of ours. Not both."""
    members = census.members.sum()
    expected = _BARELY * members / max(inputs.experiment.first.counts.members, members)
    # For each table: its rows that are the population's, all its rows, and the members that it matches.
    tables = {
        inputs.responses.table.label: (
            census.rows_read - census.rows_outside_arms,
            census.rows_read,
            census.with_rows.sum(),
        )
    }
    if inputs.feedback:
        tables[inputs.feedback.period.table.label] = (
            census.feedback_rows,
            inputs.feedback.rows_read,
            census.with_feedback.sum(),
        )
    if inputs.traits:
        tables[inputs.traits.label] = (census.with_traits, inputs.traits.size, census.with_traits)
    cure = "Check that it spells ids as the edges do, in letter case, padding and prefixes."
    notices = [
        Notice(
            "ids_barely_shared",
            f"{label}: only {ours:,} of its {rows:,} rows are of members in the design's arms. {cure}",
        )
        for label, (ours, rows, matched) in tables.items()
        if ours < expected * rows and matched < members / 2
    ]
    if delivery and delivery.unknown_share > 0.99:
        message = (
            f"Hardly any feedback is on a pair that the design has. If consumers do return, that is a fault of the"
            f" table. {cure}"
        )
        notices.append(Notice("ids_barely_shared", message))
    return notices


def _summed_booleans(inputs: Inputs, census: Census) -> list[Notice]:
    summed = [name for name in census.repeated_booleans if name not in inputs.responses.roles.aggregates]
    if not summed:
        return []
    message = (
        f"Members have several rows of true and false in {some(summed)}, so the metric is how many were true. For"
        f' whether any was, set estimate.aggregate = {{ "{summed[0]}" = "max" }}. Set it to "sum" to keep the count.'
    )
    return [Notice("boolean_summed", message)]


def _empty_cells(inputs: Inputs, census: Census) -> list[Notice]:
    empty = census.empty_cells | (inputs.feedback.empty_cells if inputs.feedback else {})
    if not empty:
        return []
    listed = ", ".join(f'{counted(count, "empty cell")} in "{name}"' for name, count in empty.items())
    message = f"Counted as 0: {listed}. If a value is unknown and not 0, fill it in or drop the metric."
    return [Notice("empty_cells", message)]


def input_counts(inputs: Inputs, census: Census, newcomers_rows: int) -> InputCounts:
    counts = InputCounts(
        rows_read=census.rows_read,
        lines_skipped=census.lines_skipped,
        rows_outside_arms=census.rows_outside_arms - newcomers_rows,
        rows_merged=census.rows_merged,
        members_without_row=int((census.members - census.with_rows)[census.with_rows.any(axis=1)].sum()),
    )
    periods = {"": inputs.responses.period, "feedback_": inputs.feedback and inputs.feedback.period}
    outside: dict[str, Any] = {
        f"{prefix}rows_outside_period": period.rows_outside
        for prefix, period in periods.items()
        if period and period.rows_outside is not None
    }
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
