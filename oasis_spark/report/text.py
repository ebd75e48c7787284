"""Results as text and as HTML, for the terminal, the reports and notebooks."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from oasis_spark import __version__
from oasis_spark.common.words import number, percent
from oasis_spark.errors import counted
from oasis_spark.notices import Notice
from oasis_spark.stats.effects import Effect, lift_interval
from oasis_spark.stats.verdict import Verdict

# ----------------------------------------------------------------------------------------------------------------------
# Numbers and small tables as text, shared by the terminal's summaries, the reports and notebooks.

_COUNTS = {
    "rows_read": "rows read",
    "lines_skipped": "empty arrays, and blank, title or comment lines, skipped",
    "rows_outside_window": "rows outside the window",
    "rows_outside_arms": "rows of members outside the arms",
    "rows_outside_period": "rows outside the period left out",
    "self_loops": "self-loops left out",
    "rows_merged": "repeated rows merged",
    "rows_with_empty_score": "rows with an empty score, counted as 0",
    "member_rows_merged": "repeated rows of --members merged",
    "member_lines_skipped": "lines of --members skipped",
    "members_without_row": "members with no row, counted as 0",
    "feedback_rows_read": "rows of feedback read",
    "feedback_lines_skipped": "lines of feedback skipped",
    "feedback_rows_outside_period": "rows of feedback outside the period left out",
    "feedback_self_loops": "self-loops in the feedback left out",
}


@dataclass(frozen=True)
class TextTable:
    """A table of text. Its first `labels` columns are names, and the others figures."""

    headers: list[str]
    rows: list[list[str]]
    labels: int = 1


@dataclass(frozen=True)
class Summary:
    lines: list[str]  # the answer
    table: TextTable
    details: list[str] = field(default_factory=list)
    warnings: list[Notice] = field(default_factory=list)
    verdicts: list[Verdict] = field(default_factory=list)  # which come before all else
    more_tables: list[TextTable] = field(default_factory=list)


def p_value(value: float | None) -> str:
    return "n/a" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def lift_or_effect(row: Effect) -> str:
    return number(row.effect, True) if row.lift is None else percent(row.lift, True)


def verdict_text(verdict: Verdict) -> str:
    return "\n  ".join([f'Verdict on arm "{verdict.arm}": {verdict.verdict}.', *verdict.reasons])


def input_lines(counts: Mapping[str, Any]) -> list[str]:
    """Say what was read, merged and left out, from the `counts` of any command."""
    lines = ["Input: " + "; ".join(f"{counts[key]:,} {text}" for key, text in _COUNTS.items() if counts.get(key)) + "."]
    for arm, count in counts.get("even_consumers", {}).items():
        if count:
            lines.append(
                f'Even probabilities for {counted(count, "consumer")} whose scores are all 0 under arm "{arm}".'
            )
    return lines


# ----------------------------------------------------------------------------------------------------------------------
# The templates. A report is one HTML file that needs no network: the answer, then the warnings, then the detail.
#
# Reports import `charts` where they draw, since Matplotlib is slow to load, and notebooks and dry runs draw nothing.

MOST_CHARTS = 12  # of one kind, which keeps a report small whatever the numbers of arms and metrics


@cache
def _environment(package: str) -> Environment:
    environment = Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader(__package__)]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        version=__version__, lift_or_effect=lift_or_effect, number=number, percent=percent, lift_interval=lift_interval
    )
    return environment


def render(template: str, package: str = __package__, /, **values: Any) -> str:
    """Fill in a template. It is looked for in the `templates/` of that package, and then among the core's."""
    return _environment(package).get_template(f"{template}.html").render(**values)


def notebook(summary: Summary) -> str:
    return render("notebook", summary=summary)
