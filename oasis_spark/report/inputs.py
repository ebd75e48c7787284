"""What a readout did to its tables: what the caps removed, what became of each row, and the rows of each day."""

from typing import Any

from oasis_spark.common.figures import number
from oasis_spark.errors import counted, some
from oasis_spark.readout.results.diagnostics import Cap, CappedInArm, Diagnostics
from oasis_spark.report.text import TextTable

_REASONS = {
    "outside_period": "outside the period",
    "no_time": "with no time",
    "copy": "copied",
    "self_loop": "from a member to itself",
    "unknown_id": "under an unknown id",
    "outside_arms": "outside the arms",
    "outside_population": "outside the population",
}
_MOST_CAPS = 5
_MOST_ARMS = 3  # that get a chart, each beside the control


def _what_was_capped(found: CappedInArm) -> str:
    parts = []
    if found.lowered:
        parts.append(f"took {number(found.removed)} from {counted(found.lowered, 'member')}")
    if found.raised:
        parts.append(f"added {number(found.added)} to {counted(found.raised, 'member')}")
    return " and ".join(parts) or "changed nothing"


def _cap_sentence(cap: Cap) -> str:
    arms = [f'in arm "{arm}" it {_what_was_capped(found)}' for arm, found in list(cap.arms.items())[: 1 + _MOST_ARMS]]
    return f'The cap keeps "{cap.column}" between {number(cap.low)} and {number(cap.high)}: {"; ".join(arms)}.'


def value_lines(diagnostics: Diagnostics) -> list[str]:
    """How members' values differ from the plain sums of their rows."""
    caps, lines = diagnostics.caps, []
    if means := [f'"{name}"' for name, how in diagnostics.columns.aggregates.items() if how == "mean"]:
        lines.append(f"The mean of {some(means)} is over only the members who have a value: there, no row is not 0.")
    lines += map(_cap_sentence, caps[:_MOST_CAPS])
    if len(caps) > _MOST_CAPS:
        lines.append(f"The caps on {counted(len(caps) - _MOST_CAPS, 'more column')} are in diagnostics.json.")
    if diagnostics.settings.winsorize and not caps:
        lines.append("estimate.winsorize capped nothing, since both of each metric's percentiles are the same value.")
    return lines


def ledger_lines(diagnostics: Diagnostics) -> list[str]:
    lines = []
    for name, rows in diagnostics.rows.items():
        dated = f', dated by "{rows.time}"' if rows.time else ""
        left_out = "".join(f"; {count:,} {_REASONS[reason]}" for reason, count in rows.left_out.items())
        lines.append(f"Rows of {name}{dated}: {rows.read:,} read; {rows.used:,} used{left_out}.")
    return lines


def ledger_table(diagnostics: Diagnostics) -> TextTable:
    reasons = [reason for reason in _REASONS if any(reason in rows.left_out for rows in diagnostics.rows.values())]
    cells = [
        [
            name,
            group[:80],
            *(f"{count:,}" for count in (rows.read, rows.used, *(rows.left_out.get(each, 0) for each in reasons))),
        ]
        for name, table in diagnostics.rows.items()
        for group, rows in {"all": table, **table.groups}.items()
    ]
    return TextTable(["Table", "Group", "Read", "Used", *(_REASONS[each].capitalize() for each in reasons)], cells, 2)


def day_charts(diagnostics: Diagnostics) -> list[Any]:
    """Rows are divided by each group's size, so that groups which lost none lie on one line."""
    from oasis_spark.report import charts

    drawn = []
    for table, found in diagnostics.rows_by_day.items():
        (control, *treatments), days = found.arms, list(range(1, len(found.days) + 1))
        for treatment in treatments[:_MOST_ARMS]:
            series = {
                f"{charts.shorten(arm, 16)}, {group}": (days, [count / size for count in rows])
                for arm in (control, treatment)
                for group, rows in found.arms[arm].items()
                if (size := getattr(diagnostics.groups[arm], group))
            }
            title = f"Rows of {table}" + (f": {treatment[:80]}" if len(treatments) > 1 else "")
            drawn.append(charts.lines(title, "Days", "Rows for each member", series, level=0))
    return drawn
