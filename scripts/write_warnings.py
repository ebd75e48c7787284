"""Writes docs/warnings.md from the catalogue of warnings and the checks' own."""

from pathlib import Path

from oasis_spark.notices.catalogue import TOPICS, Code, Topic
from oasis_spark.stats.checks.registry import CHECKS

PAGE = Path(__file__).parents[1] / "docs" / "warnings.md"
OPENING = """<!-- Written by scripts/write_warnings.py. Edit the place where each code is declared instead. -->
# Warnings

A warning never stops a command. It is printed in the summary, shown in the report, and listed under `warnings` in
`manifest.json`, in `diagnostics.json` or in the result of `simulate`. The gravest come first.

Each warning has a code. A program that tests for a code keeps working in a later release, unless the
[changelog](../CHANGELOG.md) says otherwise. A stored experiment always opens, whichever codes it holds.

The [concepts](concepts.md) explain the words that recur here: *arm*, *exposure*, *boosts*, *feedback*, the *total
effect* and its *correction*, the *pool*, and the *measured*, *shadow* and *compensating* groups. The correction is
made by the estimator [`dose`](method.md#dose). The [glossary](glossary.md) has our other words, such as *readout*,
*pilot*, *jitter*, *bipartite* and *moderator*.
"""


def codes_of(topic: Topic) -> list[Code]:
    return [code for check in CHECKS for code in check.WARNINGS if code.topic is topic] + topic.codes


def page() -> str:
    parts = [OPENING]
    for topic in TOPICS:
        parts.append(f"## {topic.title}\n")
        if topic.introduction:
            parts.append(f"{topic.introduction}\n")
        table = "| Code | It means | What to do |\n|---|---|---|\n"
        for code in codes_of(topic):
            name = f"[`{code.name}`]({code.page})" if code.page else f"`{code.name}`"
            table += f"| {name} | {code.meaning} | {code.cure} |\n"
        parts.append(table)
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
