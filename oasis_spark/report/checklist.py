"""A readout's checks as a short list. A check passes only if it could have failed."""

from dataclasses import dataclass
from enum import Enum

from oasis_spark.notices import ACCEPTED, CODES, WITHHELD
from oasis_spark.readout.results.diagnostics import Diagnostics
from oasis_spark.readout.results.findings import Findings
from oasis_spark.stats.checks.instruments import LOW_F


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


def _boosts(found: Findings) -> Result:
    serving, instead = found.diagnostics.serving, "Run oasis check on the ranker's own log."
    if serving is None:
        return Mark.NOT_CHECKED, f"This needs a table of feedback. {instead}"
    fits = {"logged pairs": serving.known_pairs, "new pairs": serving.new_pairs}
    unclear = [pairs for pairs, fit in fits.items() if fit and not fit.shows_boosts]
    if not any(fit and fit.shows_boosts for fit in fits.values()):
        return Mark.NOT_CHECKED, f"Too little feedback fell on boosted pairs to tell. {instead}"
    caveat = f" On {unclear[0]} alone, there is too little to tell." if unclear else ""
    return Mark.PASSED, f"Feedback rose and fell with the boosts.{caveat}"


def _cover(found: Findings) -> Result:
    if found.diagnostics.new_edges is None:
        return Mark.NOT_CHECKED, "This needs a table of feedback."
    return Mark.PASSED, "There is no sign that it overlooked pairs or producers that the treatment affects."


def _strength(found: Findings) -> Result:
    scores = [fit.first_stage_f for fit in found.diagnostics.instruments.values() if fit.first_stage_f is not None]
    if not scores:
        return Mark.NOT_CHECKED, "Nothing was learnt about what exposure does."
    if min(scores) < LOW_F:
        return Mark.NOT_CHECKED, "It was small, but a launch would not clearly change producers' feedback either."
    return Mark.PASSED, "It changed producers' feedback enough to show what more feedback does to them."


def _fit(found: Findings) -> Result:
    if found.diagnostics.response is None:
        return Mark.NOT_CHECKED, "No response to feedback was fitted."
    return Mark.PASSED, "It agrees with what the experiment's own boosts did to producers."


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
# Each check's question, the warnings that count against it, and its result if none of those was raised.
CHECKLIST = [
    ("Do the groups have the right sizes?", ["sample_ratio_mismatch"], _sizes),
    ("Were the groups alike?", ["imbalance"], _balance),
    ("Are the tables complete?", _LOST_OR_REPEATED, _tables),
    ("Did the ranker serve the boosts?", ["boosts_not_served"], _boosts),
    ("Did the design cover the feed?", ["new_edges", "log_lacks_treatment", "new_producers"], _cover),
    ("Was there enough random variation?", ["weak_instruments", "stand_in"], _strength),
    ("Does the correction fit the data?", ["curve_does_not_fit", "feedback_kinds_disagree"], _fit),
    (
        "Are the results safe from outliers?",
        ["one_member_decides", "few_consumers_decide", "cap_changes_result"],
        _outliers,
    ),
    ("Was the plan kept?", ["plan_changed"], _plan),
]


def _against(codes: list[str], diagnostics: Diagnostics) -> Result | None:
    """From the gravest of these warnings that was raised."""
    for warning in diagnostics.warnings:
        if warning.code in codes:
            mark = _MARKS.get(warning.action, Mark.CAUTION)
            return mark, CODES[warning.code].meaning.replace("`", "")
    return None


def checklist(found: Findings) -> list[Line]:
    diagnostics = found.diagnostics
    lines = [Line(asked, *(_against(codes, diagnostics) or otherwise(found))) for asked, codes, otherwise in CHECKLIST]
    listed = {code for _, codes, _ in CHECKLIST for code in codes}
    others = [each.code for each in diagnostics.warnings if each.action in _MARKS and each.code not in listed]
    if result := _against(others, diagnostics):
        lines.insert(0, Line("Do the data support a total effect?", *result))
    return lines
