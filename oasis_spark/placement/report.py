"""What placement adds to the diagnostics, the summaries and the reports."""

from typing import cast

from oasis_spark.common.words import percent
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.placement.manifest import PlacementManifest
from oasis_spark.placement.review import Serving, Sides
from oasis_spark.readout.results import Diagnostics, Findings
from oasis_spark.report.reporter import Mark, Reporter, Result, groups_of
from oasis_spark.report.text import Summary


class PlacementDiagnostics(Diagnostics):
    serving: Serving
    sides: list[Sides]


def _diagnostics(found: Findings) -> PlacementDiagnostics:
    return cast(PlacementDiagnostics, found.diagnostics)


def _merged(found: Findings) -> Result:
    serving = _diagnostics(found).serving
    if serving.shown_by == "served" and serving.requests:
        return Mark.PASSED, f"{serving.requests.total:,} logged requests were replayed, and they show the merge."
    return Mark.PASSED, "The feedback shows the merge at work. Only --served can show how often the ranker fell back."


def _rivals(found: Findings) -> Result:
    if not _diagnostics(found).sides:
        return Mark.NOT_CHECKED, "This needs a table of feedback from all consumers."
    return Mark.PASSED, "Producers' feedback changed about as much as what consumers gave."


class PlacementReporter(Reporter):
    questions = (
        ("Did the ranker merge the lists?", ["served_wrongly", "serving_unchecked"], _merged),
        ("Do producers get what consumers give?", ["sides_disagree"], _rivals),
    )
    corrects_for = "the consumers whose lists were not merged and for chance differences between the groups"

    def design_summary(self, manifest: Manifest) -> Summary:
        run = PlacementManifest.model_validate(manifest.to_dict())
        edges = f" and {run.counts.edges:,} edges" if run.counts.edges else ""
        lines = [
            f'Experiment "{run.config.name}" as of {run.as_of}: {run.counts.members:,} members{edges}.',
            f"The pool has {percent(run.pool_share)} of the consumers. Their requests need every arm's ranker.",
        ]
        details = ["Members who join later get their groups from the hash, so this run can serve the whole experiment."]
        return Summary(lines, groups_of(run), details if run.assignment.by_member_hash else [], run.warnings)

    def input_lines(self, found: Findings) -> list[str]:
        diagnostics, lines = _diagnostics(found), []
        if diagnostics.serving.shown_by == "feedback":
            lines.append(
                "The ranker is taken never to have fallen back to the plain control. To measure that, pass --served."
            )
        if not diagnostics.sides:
            lines.append("Whether rivals would undo the effect on producers was not checked. That needs --feedback.")
        return lines
