"""Who gains and who loses, in words, as a table and as bars."""

from dataclasses import dataclass
from itertools import accumulate

from oasis_spark.common.words import number, percent
from oasis_spark.errors import counted, some
from oasis_spark.readout.results import Findings
from oasis_spark.report.text import TextTable, p_value
from oasis_spark.stats.effects import Effect, interval
from oasis_spark.stats.segments import OTHER, Difference, SegmentEffect, SegmentSummary

# ----------------------------------------------------------------------------------------------------------------------
# Intervals drawn one under another, on one axis that includes 0.


@dataclass(frozen=True)
class Bar:
    """One estimate, with its interval placed on the axis in percent."""

    label: str
    row: Effect
    low: float
    middle: float
    high: float


def place_bars(rows: dict[str, Effect], as_lifts: bool = False) -> tuple[list[Bar], float]:
    """Place a bar for each of these labelled rows. Also return the place of 0."""

    def span(row: Effect) -> list[float]:
        return [end or 0.0 for end in row.span(as_lifts)]

    ends = [0.0, *(end for row in rows.values() for end in span(row))]
    low, width = min(ends), (max(ends) - min(ends)) or 1.0

    def place(value: float) -> float:
        return round(3 + 94 * (value - low) / width, 1)

    return [Bar(label, row, *map(place, span(row))) for label, row in rows.items()], place(0.0)


# ----------------------------------------------------------------------------------------------------------------------
# Who gains and who loses, in words, as a table and as cards.

MOST_BARS = 1_200  # which keeps a report small
OPEN_CARDS = 4
_MOST_SENTENCES = 3


@dataclass(frozen=True)
class Card:
    """One metric in one arm, over the levels of one segment."""

    segment: str
    metric: str
    arm: str
    difference: str
    bars: list[Bar]
    zero: float
    outcomes: list[str]  # for each bar: "gains", "loses" or ""
    p_value: float  # of the levels' difference
    differs: bool

    def levels_that(self, outcome: str) -> list[str]:
        return [bar.label for bar, own in zip(self.bars, self.outcomes, strict=True) if own == outcome]


def _card(rows: list[SegmentEffect], test: Difference, found: Findings) -> Card:
    confidence, first = found.diagnostics.settings.confidence, rows[0]
    as_lifts = all(row.lift_low is not None for row in rows)
    bars, zero = place_bars({row.level: row for row in rows}, as_lifts)
    outcomes = [found.outcome(row) for row in rows]
    what, p = ("lifts", test.lift_p_adjusted) if as_lifts else ("effects", test.p_adjusted)
    difference, differs = "", p is not None and p < 1 - confidence
    if p is not None:
        verb = "differ" if differs else "are not shown to differ"
        difference = f"Their {what} {verb}" + (f" (adjusted p: {p_value(p)})." if p < 0.5 else ".")
    return Card(
        first.segment, first.metric, first.arm, difference, bars, zero, outcomes, 1.0 if p is None else p, differs
    )


def segment_cards(found: Findings) -> list[Card]:
    """Make the segments' cards.

    Those in which some level loses come first, and then those whose levels differ most clearly.
    """
    grouped: dict[tuple[str, str, str], list[SegmentEffect]] = {}
    for row in found.segment_totals:
        grouped.setdefault((row.segment, row.metric, row.arm), []).append(row)
    tests = {
        (each.segment, test.metric, test.arm): test for each in found.diagnostics.segments for test in each.differences
    }
    cards = [_card(rows, tests[key], found) for key, rows in grouped.items()]
    return sorted(cards, key=lambda card: ("loses" not in card.outcomes, card.p_value, "gains" not in card.outcomes))


def leading(cards: list[Card], bars: int) -> list[Card]:
    """Return the first cards, as many as have this many bars between them, and at least one."""
    count = sum(total <= bars for total in accumulate(len(card.bars) for card in cards))
    return cards[: max(count, 1)]


def segment_sentences(cards: list[Card]) -> list[str]:
    """Write sentences on the splits that tell more than the mean does."""
    telling, lines = [card for card in cards if "loses" in card.outcomes or card.differs], []
    for card in telling[:_MOST_SENTENCES]:
        parts = []
        for outcome, plural in (("loses", "lose"), ("gains", "gain")):
            if levels := [f'"{level}"' for level in card.levels_that(outcome)]:
                parts.append(f"{some(levels, 4)} {outcome if len(levels) == 1 else plural}")
        found = ", and ".join(parts) or "none clearly changes by itself"
        lines.append(f'By {card.segment}, on {card.metric} in arm "{card.arm}": {found}. {card.difference}'.strip())
    if more := len(telling[_MOST_SENTENCES:]):
        lines.append(f"The report has {counted(more, 'more split')} in which some members lose, or the effects differ.")
    if cards and not telling:
        lines.append("In no segment do any members clearly lose, and their effects are not shown to differ.")
    return lines


def segment_table(cards: list[Card], confidence: float) -> TextTable:
    rows = [
        [
            *(name[:80] for name in (card.segment, bar.label, card.metric, card.arm)),
            *(
                number(bar.row.effect, True),
                interval(bar.row),
                percent(bar.row.lift, True),
                p_value(bar.row.p_adjusted),
            ),
        ]
        for card in cards
        for bar in card.bars
    ]
    headers = ["Segment", "Level", "Metric", "Arm", "Effect", f"{confidence * 100:g}% interval", "Lift", "Adjusted p"]
    return TextTable(headers, rows, 4)


def segment_details(summaries: list[SegmentSummary]) -> list[str]:
    small = [
        f"{each.segment} {level.level} ({counted(level.members, 'member')})"
        for each in summaries
        for level in each.levels
        if not level.read_out
    ]
    lines = [f"Too small to be read out: {some(small)}."] if small else []
    merged = [each.segment for each in summaries if any(level.level == OTHER for level in each.levels)]
    return [f"Small levels are merged as {OTHER} in: {some(merged)}.", *lines] if merged else lines
