"""Gathers what a verdict rests on: the readouts, their warnings, and the plan."""

from oasis_spark.errors import some
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.inputs.recorded_plan import plan_changes
from oasis_spark.readout.reduce.analysis import Analysis
from oasis_spark.readout.results.findings import Findings
from oasis_spark.stats.effects.comparison import direction
from oasis_spark.stats.verdict.decision import Decision, Evidence, Results, decide
from oasis_spark.stats.verdict.rules import Rules


def _caveats(arm: str, inputs: Inputs, rules: Rules, found: Findings) -> list[str]:
    """Sentences to read before acting on a verdict."""
    caveats, last_row = [], inputs.responses.period.latest
    if plan_changes(inputs.experiment) is None:
        caveats.append("The design recorded no [decision], so nothing shows that the goals were chosen in advance.")
    losers = [
        f'{row.segment} "{row.level}" on "{row.metric}"'
        for row in found.segment_totals
        if row.arm == arm and row.metric in rules.named
        if direction(row, rules.confidence) == ("up" if row.metric in rules.lower_is_better else "down")
    ]
    if losers:
        caveats.append(f"Segments have no say in the verdict, but these clearly lose: {some(losers, 5)}.")
    if not inputs.responses.period.is_dated and last_row and inputs.look and last_row < inputs.look:
        caveats.append(
            f"The last row of responses is dated {last_row}. If more are to come, the look of {inputs.look} is not yet"
            " due."
        )
    return caveats


def give_verdicts(inputs: Inputs, latest: Analysis, at_look: Results | None, found: Findings) -> Decision | None:
    """`found` is all but the decision."""
    rules, spec, diagnostics = inputs.rules, latest.prepared.spec, found.diagnostics
    if rules is None:
        return None
    evidence = Evidence(
        arms=spec.arms,
        first_day=inputs.experiment.first_day,
        last_day=inputs.last_day,
        newest=latest.results,
        through_look=at_look,
        whole_through=inputs.whole_through,
        warnings=diagnostics.warnings,
        supply=diagnostics.supply,
        caveats={arm: _caveats(arm, inputs, rules, found) for arm in spec.arms[1:]},
        plan_changes=plan_changes(inputs.experiment),
    )
    return decide(evidence, rules)
