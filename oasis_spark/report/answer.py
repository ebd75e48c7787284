"""A readout's answer in sentences: the total effect, and what an ordinary A/B test would have said."""

from collections import Counter

from oasis_spark.common.words import number, percent
from oasis_spark.errors import counted, quoted
from oasis_spark.notices import CODES, Action, accepted_codes
from oasis_spark.readout.results import Findings
from oasis_spark.report.reporter import reporter_of
from oasis_spark.report.text import lift_or_effect
from oasis_spark.stats.effects import Effect, direction, lift_interval
from oasis_spark.stats.estimators import NETWORK, Classic, Unadjusted

TOTAL_EFFECT = "Total effect"
LABELS = {Unadjusted.name: "Before the correction", Classic.name: "Ordinary A/B test", NETWORK: "Network effect"}
_MOST_SENTENCES = 3  # with more results than this, they are only counted

Comparison = dict[str, Effect]  # one metric in one arm, by estimator


def _grouped(found: Findings) -> list[Comparison]:
    grouped: dict[tuple[str, str], Comparison] = {}
    for row in found.effects:
        grouped.setdefault((row.metric, row.arm), {})[row.estimator] = row
    return list(grouped.values())


def withheld_comparisons(found: Findings) -> list[Comparison]:
    return [rows for rows in _grouped(found) if not any(row.headline for row in rows.values())]


def comparisons(found: Findings) -> list[Comparison]:
    """Return those that have a total effect. A rejected arm's losses come first, and then the goals."""
    rejected = [each.arm for each in found.decision.arms if each.verdict == "reject"] if found.decision else []

    def order(rows: Comparison) -> tuple[bool, bool]:
        total = total_of(rows)
        return not (total.arm in rejected and found.outcome(total) == "loses"), total.metric not in found.goals

    return sorted((rows for rows in _grouped(found) if any(row.headline for row in rows.values())), key=order)


def total_of(rows: Comparison) -> Effect:
    return next(row for row in rows.values() if row.headline)


def _total_sentence(row: Effect, found: Findings, name: str = TOTAL_EFFECT) -> str:
    if row.effect is None:
        return f'Arm "{row.arm}" cannot be compared on {row.metric}, whose denominator is 0 in it or in the control.'
    confidence = found.diagnostics.settings.confidence
    size = percent(abs(row.lift)) if row.lift is not None and row.lift_low is not None else number(abs(row.effect))
    verb = {
        "up": f"raises {row.metric} by {size}",
        "down": f"lowers {row.metric} by {size}",
        "unclear": f"has no clear effect on {row.metric}",
    }[direction(row, confidence)]
    sentence = f'{name}: arm "{row.arm}" {verb} ({confidence * 100:g}% interval: {lift_interval(row)}).'
    if found.is_lower_better(row.metric) and (outcome := found.outcome(row)):
        sentence += f" Lower is better, so that is a {'gain' if outcome == 'gains' else 'loss'}."
    return sentence


def _tally(totals: list[Effect], found: Findings) -> list[str]:
    """Return a sentence for each arm. Only a [decision] says which way is better."""
    confidence, lines = found.diagnostics.settings.confidence, []
    for arm in dict.fromkeys(row.arm for row in totals):
        mine = [row for row in totals if row.arm == arm]
        if found.decision:
            ways = Counter(found.outcome(row) or "unclear" for row in mine)
            verbs = {"gains": "improves", "loses": "worsens", "unclear": "has no clear effect on"}
        else:
            ways = Counter(direction(row, confidence) for row in mine)
            verbs = {"up": "raises", "down": "lowers", "unclear": "has no clear effect on"}
        parts = [f"{verb} {counted(ways[way], 'metric')}" for way, verb in verbs.items() if ways[way]]
        lines.append(f'Total effect: arm "{arm}" {", and ".join(parts)}.')
    return lines


def _ordinary_tests_error(rows: Comparison, confidence: float) -> str | None:
    """Say what an ordinary test would have done with this effect, or return None unless its result clearly differs from
    the total.
    """
    if NETWORK not in rows or direction(rows[NETWORK], confidence) == "unclear":
        return None
    total, ordinary = total_of(rows), rows[Classic.name]
    real, seen = direction(total, confidence), direction(ordinary, confidence)
    if real == "unclear":
        return None if seen == "unclear" else "claimed"
    if seen == "unclear":
        return "missed"
    if seen != real:
        return "reversed"
    return "understated" if abs(ordinary.effect or 0) < abs(total.effect or 0) else "overstated"


_OF_ONE = {
    "reversed": "would have pointed the wrong way",
    "missed": "would have missed this",
    "claimed": "would have reported a clear change, which the total effect does not confirm",
    "understated": "points the same way, but would have understated it",
    "overstated": "points the same way, but would have overstated it",
}
_OF_SEVERAL = {
    "reversed": "pointed the wrong way on {}",
    "missed": "missed {}",
    "claimed": "reported {} that the total effect does not confirm",
    "understated": "understated {}",
    "overstated": "overstated {}",
}


def correction_sentence(rows: Comparison, found: Findings) -> str | None:
    """Say how much of a total effect was measured, and how much is the estimator's doing."""
    total, before = total_of(rows), rows.get(Unadjusted.name)
    if total.method in (Unadjusted.name, Classic.name) or total.effect is None:
        return None
    if before is None or before.effect is None:
        return None
    if abs(total.effect - before.effect) < 0.01 * abs(total.effect):
        return "The measured members showed this directly, with almost no correction."
    return (
        f"Of the total effect of {number(total.effect, True)}, the measured members showed"
        f" {number(before.effect, True)}. The other {number(total.effect - before.effect, True)} is correction, for"
        f" {reporter_of(found.kind).corrects_for}."
    )


def _withheld_lines(found: Findings) -> list[str]:
    """Return a sentence for each set of metrics that have the same reasons for getting no total effect."""
    by_codes: dict[tuple[str, ...], list[str]] = {}
    for metric, codes in found.diagnostics.withheld.items():
        by_codes.setdefault(tuple(codes), []).append(metric)
    lines = [
        f"No total effect is given for {quoted(metrics, 5)}. The warnings say why: {', '.join(codes)}."
        for codes, metrics in list(by_codes.items())[:_MOST_SENTENCES]
    ]
    direct = [rows for rows in withheld_comparisons(found) if _is_direct(next(iter(rows.values())), found)]
    for rows in direct[:_MOST_SENTENCES]:
        row = rows.get(found.diagnostics.settings.estimator) or next(iter(rows.values()))
        lines.append(f"{_total_sentence(row, found, 'Direct effect')} That leaves out the change in supply.")
    return lines


def _is_direct(row: Effect, found: Findings) -> bool:
    return all(CODES[code].action is Action.DIRECT_ONLY for code in found.diagnostics.withheld[row.metric])


def answer_lines(found: Findings) -> list[str]:
    lines = _total_lines(found) + _withheld_lines(found)
    if not found.decision and (accepted := accepted_codes(found.diagnostics.warnings)):  # or the verdict says so
        lines.append(f"The settings accept these findings, and the result rests on that: {', '.join(accepted)}.")
    return lines


def _total_lines(found: Findings) -> list[str]:
    results, confidence, lines = comparisons(found), found.diagnostics.settings.confidence, []
    if len(results) <= _MOST_SENTENCES:
        for rows in results:
            lines.append(_total_sentence(total_of(rows), found))
            if error := _ordinary_tests_error(rows, confidence):
                lines.append(f"An ordinary A/B test {_OF_ONE[error]}: it finds {lift_or_effect(rows[Classic.name])}.")
        return lines
    lines = _tally([total_of(rows) for rows in results], found)
    errors = Counter(_ordinary_tests_error(rows, confidence) for rows in results)
    if parts := [text.format(counted(errors[key], "effect")) for key, text in _OF_SEVERAL.items() if errors[key]]:
        lines.append(f"An ordinary A/B test would have {', and '.join(parts)}.")
    return lines
