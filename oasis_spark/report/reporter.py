"""What a kind of design adds to the summaries and the reports, and the list of checks that it can extend."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum
from pkgutil import resolve_name
from typing import Any

from oasis_spark.common.words import percent
from oasis_spark.errors import counted
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.kinds import Kind
from oasis_spark.notices import ACCEPTED, CODES, WITHHELD, Notice
from oasis_spark.readout.results import Diagnostics, Findings
from oasis_spark.report.text import Summary, TextTable, render

# ----------------------------------------------------------------------------------------------------------------------
# A readout's checks as a short list. A check passes only if it could have failed.


class Mark(Enum):
    PASSED = "✓ Passed"
    CAUTION = "! Caution"
    ACCEPTED = "! Accepted"
    FAILED = "✕ Failed"
    NOT_CHECKED = "– Not checked"


@dataclass(frozen=True)
class Line:
    question: str
    mark: Mark
    sentence: str


Result = tuple[Mark, str]
# A check's question, the warnings that count against it, and its result if none of those was raised.
Question = tuple[str, list[str], Callable[[Findings], Result]]
_MARKS = {WITHHELD: Mark.FAILED, ACCEPTED: Mark.ACCEPTED}


def _sizes(found: Findings) -> Result:
    return Mark.PASSED, "Each group has about the share of members that the settings give it."


def _balance(found: Findings) -> Result:
    if not found.diagnostics.balance:
        return Mark.NOT_CHECKED, "There is nothing from before the experiment to compare them on."
    return Mark.PASSED, "Before the experiment, they differed no more than random groups do."


def _tables(found: Findings) -> Result:
    if "responses" not in found.diagnostics.rows_by_day:
        return Mark.PASSED, "No group lacks rows that the others have. To check each day too, date the rows."
    return Mark.PASSED, "No day or group shows a sign of lost or repeated rows."


def _outliers(found: Findings) -> Result:
    return Mark.PASSED, "No few members, unlike all the others, decide a metric."


def _plan(found: Findings) -> Result:
    if found.decision is None or found.decision.plan_changes is None:
        return Mark.NOT_CHECKED, "The design recorded no [decision] to compare with."
    return Mark.PASSED, "The goals, the looks and the analysis are those that the design recorded."


_LOST_OR_REPEATED = [
    "group_lacks_rows",
    "group_rows_repeated",
    "rows_left_out_unequally",
    "rows_without_time",
    "unknown_ids",
    "shadow_responses_missing",
    "shadow_feedback_missing",
    "last_days_incomplete",
    "days_missing",
    "rows_repeated",
    "files_left_out",
    "ids_barely_shared",
]
_FIRST: list[Question] = [
    ("Do the groups have the right sizes?", ["sample_ratio_mismatch"], _sizes),
    ("Were the groups alike?", ["imbalance"], _balance),
    ("Are the tables complete?", _LOST_OR_REPEATED, _tables),
]
_LAST: list[Question] = [
    (
        "Are the results safe from outliers?",
        ["one_member_decides", "few_consumers_decide", "cap_changes_result"],
        _outliers,
    ),
    ("Was the plan kept?", ["plan_changed"], _plan),
]


def _against(codes: list[str], diagnostics: Diagnostics) -> Result | None:
    """Return the result that follows from the gravest of these warnings, or None if none was raised."""
    for warning in diagnostics.warnings:
        if warning.code in codes:
            mark = _MARKS.get(warning.action, Mark.CAUTION)
            return mark, CODES[warning.code].meaning.replace("`", "")
    return None


def questions(own: Sequence[Question]) -> list[Question]:
    """Return the questions that every readout has, with a kind of design's `own` among them."""
    return [*_FIRST, *own, *_LAST]


def checklist(found: Findings) -> list[Line]:
    diagnostics, every_question = found.diagnostics, questions(reporter_of(found.kind).questions)
    lines = [
        Line(asked, *(_against(codes, diagnostics) or otherwise(found))) for asked, codes, otherwise in every_question
    ]
    listed = {code for _, codes, _ in every_question for code in codes}
    others = [each.code for each in diagnostics.warnings if each.action in _MARKS and each.code not in listed]
    if result := _against(others, diagnostics):
        lines.insert(0, Line("Do the data support a total effect?", *result))
    return lines


# ----------------------------------------------------------------------------------------------------------------------
# What a kind of design adds to the summaries and the reports.


def group_table(sizes: list[tuple[str, str | None, int]]) -> TextTable:
    total = sum(size for _, _, size in sizes)
    return TextTable(
        ["Group", "Arm", "Members", "Share"], [[g, arm or "", f"{n:,}", percent(n / total)] for g, arm, n in sizes], 2
    )


def assignment_summary(sizes: list[Any], arms: list[str]) -> Summary:
    ordered = sorted(sizes, key=lambda row: ([*arms, None].index(row[1]), row[0]))
    return Summary([f"Assigned {counted(sum(row[2] for row in sizes), 'member')}."], group_table(ordered))


def groups_of(manifest: Manifest) -> TextTable:
    groups = manifest.groups
    rows = [(group, arm, size) for arm, sizes in groups.arms.items() for group, size in sizes.to_dict().items()]
    return group_table([*rows, ("compensating", None, groups.compensating), ("rest", None, groups.rest)])


class Reporter:
    """Says only what holds for any A/B test. A kind of design overrides what it has more to say on."""

    package = __package__  # whose templates/ are looked in first
    detail_template = "estimate_detail.html"  # the folded part of a readout's report. A kind's own extends this one
    questions: Sequence[Question] = ()  # for the report's list of checks
    corrects_for = "chance differences between the groups"

    def design_summary(self, manifest: Manifest) -> Summary:
        """Describe a run, or a dry run."""
        line = f'Experiment "{manifest.config.name}" as of {manifest.as_of}: {manifest.counts.members:,} members.'
        return Summary([line], groups_of(manifest), warnings=manifest.warnings)

    def design_report(self, manifest: Manifest) -> str:
        return render("design", manifest=manifest, summary=self.design_summary(manifest))

    def input_lines(self, found: Findings) -> list[str]:
        """Return sentences on what the kind's own table held."""
        return []

    def model_lines(self, found: Findings) -> list[str]:
        """Return sentences on what its estimators learnt."""
        return []

    def arm_columns(self, found: Findings) -> dict[str, list[str]]:
        """Return further columns for the table of arms, by their headings."""
        return {}

    def folded_warnings(self, found: Findings) -> list[Notice]:
        """Return the warnings that its own template shows, and that the first screen can do without."""
        return []

    def detail(self, found: Findings) -> dict[str, Any]:
        """Return the values that its own template needs."""
        return {}


def reporter_of(kind: Kind) -> Reporter:
    reporter: Reporter = resolve_name(kind.reporter)()
    return reporter
