"""The summary of `check`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from oasis_spark.checking.mistakes import Findings
from oasis_spark.errors import counted, some
from oasis_spark.notices import WITHHELD, Notice
from oasis_spark.readout.served import Served
from oasis_spark.report.text import Summary, TextTable


def _is_gap(warning: Notice) -> bool:
    return warning.code == "check_incomplete" and warning.action == WITHHELD


@dataclass(frozen=True)
class Checked:
    findings: Findings
    summary: Summary
    problems: list[str]  # each mistake in words, and what the sample could not test. With none, the ranker passes
    served: Served  # for a readout

    @classmethod
    def of(
        cls,
        found: Findings,
        served: Served,
        tested: dict[str, int],
        in_words: Callable[[dict[str, Any]], str],
        more_lines: Sequence[str] = (),
    ) -> Self:
        """Sum a check up. `tested` counts the rows that test each part of the design, and `in_words` an example."""
        counts, gaps = found.counts, [each.message for each in found.warnings if _is_gap(each)]
        design = f'the design of "{found.name}" ({some(found.runs)})'
        if counts.rows_disagreeing:
            lines = [f"Of {counted(counts.rows_checked, 'row')}, {counts.rows_disagreeing:,} disagree with {design}."]
        elif gaps:
            lines = [f"These {counted(counts.rows_checked, 'row')} cannot show that the ranker serves {design}."]
        else:
            lines = [f"All {counted(counts.rows_checked, 'row')} agree with {design}."]
        if counts.rows_in_grace:
            lines.append(
                f"{counts.rows_in_grace:,} follow the run before, within the grace after a redesign or the end."
            )
        rows = tested | {f"Mistake: {mistake.code}": mistake.rows for mistake in found.mistakes}
        problems = [mistake.text(in_words) for mistake in found.mistakes]
        left_out = (
            f"Left out: {counted(counts.rows_left_out, 'row')} from before the first run or --since, or outside the"
            " layer's range."
        )
        details = [*problems, left_out] if counts.rows_left_out else problems
        table = TextTable(["Rows", "Count"], [[name, f"{count:,}"] for name, count in rows.items()])
        warnings = [each for each in found.warnings if not _is_gap(each)]
        return cls(found, Summary([*lines, *more_lines], table, details + gaps, warnings), problems + gaps, served)
