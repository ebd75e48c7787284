"""Boosts' part of the reports, as the core asks for it, and their questions in the list of checks."""

from typing import Any, cast

from oasis_spark.boosts.manifest import BoostManifest, ProblemManifest
from oasis_spark.boosts.report.design import design_report, design_summary
from oasis_spark.boosts.report.readout import (
    BoostDiagnostics,
    curve_charts,
    response_lines,
    side_warnings,
    slope_charts,
    weight_charts,
    weights_table,
)
from oasis_spark.boosts.stats.dose import LOW_F
from oasis_spark.common.words import number, percent
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.notices import Notice
from oasis_spark.readout.results import Findings
from oasis_spark.report.reporter import Mark, Reporter, Result
from oasis_spark.report.text import Summary


def _diagnostics(found: Findings) -> BoostDiagnostics:
    return cast(BoostDiagnostics, found.diagnostics)


def _boosts(found: Findings) -> Result:
    serving, instead = _diagnostics(found).serving, "Run oasis check on the ranker's own log."
    if serving is None:
        return Mark.NOT_CHECKED, f"This needs a table of feedback. {instead}"
    fits = {"logged pairs": serving.known_pairs, "new pairs": serving.new_pairs}
    unclear = [pairs for pairs, fit in fits.items() if fit and not fit.shows_boosts]
    if not any(fit and fit.shows_boosts for fit in fits.values()):
        return Mark.NOT_CHECKED, f"Too little feedback fell on boosted pairs to tell. {instead}"
    caveat = f" On {unclear[0]} alone, there is too little to tell." if unclear else ""
    return Mark.PASSED, f"Feedback rose and fell with the boosts.{caveat}"


def _cover(found: Findings) -> Result:
    if _diagnostics(found).new_edges is None:
        return Mark.NOT_CHECKED, "This needs a table of feedback."
    return Mark.PASSED, "There is no sign that it overlooked pairs or producers that the treatment affects."


def _strength(found: Findings) -> Result:
    scores = [fit.first_stage_f for fit in _diagnostics(found).instruments.values() if fit.first_stage_f is not None]
    if not scores:
        return Mark.NOT_CHECKED, "Nothing was learnt about what exposure does."
    if min(scores) < LOW_F:
        return Mark.NOT_CHECKED, "It was small, but a launch would not clearly change producers' feedback either."
    return Mark.PASSED, "It changed producers' feedback enough to show what more feedback does to them."


def _fit(found: Findings) -> Result:
    if _diagnostics(found).response is None:
        return Mark.NOT_CHECKED, "No response to feedback was fitted."
    return Mark.PASSED, "It agrees with what the experiment's own boosts did to producers."


class BoostReporter(Reporter):
    package = __package__
    detail_template = "boosts_detail.html"
    questions = (
        ("Did the ranker serve the boosts?", ["boosts_not_served"], _boosts),
        ("Did the design cover the feed?", ["new_edges", "log_lacks_treatment", "new_producers"], _cover),
        ("Was there enough random variation?", ["weak_instruments", "stand_in"], _strength),
        ("Does the correction fit the data?", ["curve_does_not_fit", "feedback_kinds_disagree"], _fit),
    )
    corrects_for = "exposure that the boosts did not deliver and for chance differences between the groups"

    def design_summary(self, manifest: Manifest) -> Summary:
        document = manifest.to_dict()
        is_solved = "moves" in document
        return design_summary((BoostManifest if is_solved else ProblemManifest).model_validate(document))

    def design_report(self, manifest: Manifest) -> str:
        return design_report(cast(BoostManifest, manifest))

    def input_lines(self, found: Findings) -> list[str]:
        new_edges = _diagnostics(found).new_edges
        if not (new_edges and new_edges.share):
            return []
        share = percent(new_edges.share)
        return [f"New edges: about {share} of the feedback is on pairs that the design's log did not have."]

    def model_lines(self, found: Findings) -> list[str]:
        return response_lines(_diagnostics(found))

    def arm_columns(self, found: Findings) -> dict[str, list[str]]:
        fits = map(_diagnostics(found).instruments.get, found.diagnostics.groups)
        return {"Signal strength": [number(fit.first_stage_f if fit else None) for fit in fits]}

    def folded_warnings(self, found: Findings) -> list[Notice]:
        return side_warnings(_diagnostics(found))

    def detail(self, found: Findings) -> dict[str, Any]:
        diagnostics = _diagnostics(found)
        return {
            "curves": curve_charts(diagnostics),
            "slopes": slope_charts(diagnostics),
            "weights": weights_table(diagnostics),
            "densities": weight_charts(diagnostics),
        }
