"""All that a readout found, as the files and the reports take it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from oasis_spark.readout.results.diagnostics import Diagnostics
from oasis_spark.stats.effects.comparison import Effect, Row, direction
from oasis_spark.stats.segments.levels import SegmentEffect
from oasis_spark.stats.verdict.decision import Decision


@dataclass(frozen=True, kw_only=True)
class TimelineEffect(Effect):
    """A row of `timeline.csv`."""

    through: str


@dataclass(frozen=True)
class Findings:
    """The segments, the timeline and the decision are None unless the settings ask for them.

    A row is `headline` only if it is a total effect that can be trusted.
    """

    effects: list[Effect]
    diagnostics: Diagnostics
    segments: list[SegmentEffect] | None = None
    timeline: list[TimelineEffect] | None = None
    decision: Decision | None = None
    goals: Sequence[str] = ()

    @property
    def has_totals(self) -> bool:
        return any(row.headline for row in self.effects)

    @property
    def segment_totals(self) -> list[SegmentEffect]:
        return [row for row in self.segments or [] if row.headline and row.effect is not None]

    def is_lower_better(self, metric: str) -> bool:
        return self.decision is not None and metric in self.decision.lower_is_better

    def outcome(self, row: Effect) -> str:
        """One of "gains" and "loses" for a clear effect, and otherwise empty."""
        way = direction(row, self.diagnostics.settings.confidence)
        if way == "unclear":
            return ""
        return "gains" if (way == "down") == self.is_lower_better(row.metric) else "loses"


def without_withheld(rows: list[Row], diagnostics: Diagnostics) -> list[Row]:
    """Return the rows, with none marked `headline` for a metric whose total effect is withheld."""
    return [replace(row, headline=False) if row.metric in diagnostics.withheld else row for row in rows]
