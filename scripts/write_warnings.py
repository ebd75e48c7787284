"""Writes docs/warnings.md from the catalogue of warnings and the checks' own."""

from pathlib import Path

from oasis_spark.kinds import known_codes
from oasis_spark.notices import CODES, Action

PAGE = Path(__file__).parents[1] / "docs" / "warnings.md"
OPENING = """<!-- Written by scripts/write_warnings.py. Edit the place where each code is declared instead. -->
# Warnings

When a command finds something wrong, it does the first of these that it can:

1. It **puts the fault right**, and says what it did.
2. It **refuses** the input, before anything is published.
3. It **withholds** the [total effect](glossary.md#total-effect) of the metrics concerned.

A finding is only **noted** if it cannot make a number or a verdict wrong.

Each finding has a code. A refusal exits with status 2, and its message has the code. Any other finding is printed in
the summary, shown in the report, and listed under `warnings` in `manifest.json`, in `diagnostics.json` or in the
result of `simulate`. There, its `action` is `withheld`, `accepted`, `corrected` or `noted`. In a
[readout](glossary.md#readout), its `metrics` are those that it concerns, or null for all.

A program that tests for a code keeps working in a later release, unless the [changelog](../CHANGELOG.md) says
otherwise. A stored experiment always opens, whichever codes it holds.

The [concepts](concepts.md) explain the words that recur here: *arm*, *exposure*, *boosts*, *feedback*, the *total
effect* and its *correction*, the *pool*, and the *measured*, *shadow* and *compensating* groups. The correction is
made by the estimator [`dose`](method.md#dose). The [glossary](glossary.md) has our other words, such as *readout*,
*pilot*, *jitter*, *bipartite* and *moderator*.

## Accepting a finding

Some findings rest on a guess. If you have looked into one and it does no harm, list its code at the top of your
settings:

```toml
accept = ["arms_identical"]   # this is an A/A test
```

That is the only way past a refusal or a withholding, and no choice of estimator gets round it. The summary, the
report and `decision.json` then say that the result rests on it.

A readout starts from the list that the newest run recorded. If you give another list, it replaces that one. A finding
that a run accepted, or that an earlier release only warned of, withholds the total effect unless the readout accepts
it.
"""
SECTIONS = {
    Action.REFUSE: (
        "Input that is refused",
        "Nothing is published, so the last run stays in force. `init` shows these without stopping.",
    ),
    Action.WITHHOLD: (
        "Findings that withhold the total effect",
        "No row of the metrics concerned is `headline`. Each estimator's figures stay, to help you find the cause. If"
        " `[decision]` judges one of those metrics, the verdict is `invalid`.",
    ),
    Action.WAIT: (
        "Findings that more data will cure",
        "These withhold the total effect too, but the verdict is `wait`.",
    ),
    Action.DIRECT_ONLY: (
        "When only the direct effect is known",
        "Consumers' metrics get no total effect. Their direct effect"
        " [counts in a verdict](decisions.md#when-supply-changes) only where the rest could not reverse it.",
    ),
    Action.CORRECT: ("What was put right", "The total effect and the verdict stand."),
    Action.NOTE: ("Notes", "These are about precision and cost, or about a choice that the settings made."),
}


def page() -> str:
    parts, codes = [OPENING], [CODES[name] for name in sorted(known_codes())]
    for action, (title, introduction) in SECTIONS.items():
        table = "| Code | It means | What to do |\n|---|---|---|\n"
        for code in (code for code in codes if code.action is action):
            name = f"[`{code.name}`]({code.page})" if code.page else f"`{code.name}`"
            table += f"| {name} | {code.meaning} | {code.cure} |\n"
        parts += [f"## {title}\n", f"{introduction}\n", table]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
