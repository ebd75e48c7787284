"""The settings that `init` drafts, each with the reason for it, as commented TOML and as a summary."""

import re
import textwrap
from dataclasses import dataclass, field
from typing import Any

import tomlkit

from oasis_spark.common.words import percent
from oasis_spark.notices import Notice
from oasis_spark.report.text import Summary, TextTable
from oasis_spark.settings import Settings

_WIDTH = 116
_STANDARD = ("solver.method", "compensation.rate", "compensation.jitter", "arms.0.name")  # which are no guesses
# Each is added as a comment, unless the draft has its section already.
_TO_ADD = {
    "responses": """
# [responses]                # this can wait until the readout. init drafts it from --responses
# member = "user_id"         # the column of ids. The same under [traits]
# time = "day"               # if set, only the experiment's own days count. The same under [feedback]""",
    "feedback": """
# [feedback]                 # likewise, from --feedback. Its ids may be named as the edges' are
# values = []                # count the rows of a table that has one for each like, or name columns of amounts""",
    "decision": """
# [decision]                 # settle this before the experiment starts, and estimate gives a verdict
# goals = ["posts"]""",
}


@dataclass
class Draft:
    settings: Settings = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)  # by key, such as edges.time or arms.1.score
    questions: list[str] = field(default_factory=list)  # what the table could not tell

    def set(self, key: str, value: Any, reason: str = "") -> None:
        place, *parts = self.settings, *key.split(".")
        if parts[0] == "arms":
            arms = place.setdefault("arms", [])
            arms += [{} for _ in range(len(arms), int(parts[1]) + 1)]
            place = arms[int(parts[1])]
        elif len(parts) > 1:
            place = place.setdefault(parts[0], {})
        place[parts[-1]] = value
        if reason:
            self.reasons[key] = reason


def flattened(settings: Settings) -> dict[str, Any]:
    """Return each value by its key, as `Draft.reasons` has them."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if name == "arms":
            flat |= {f"arms.{k}.{key}": each for k, arm in enumerate(value) for key, each in arm.items()}
        elif isinstance(value, dict):
            flat |= {f"{name}.{key}": each for key, each in value.items()}
        else:
            flat[name] = value
    return flat


def as_toml(value: Any) -> str:
    if isinstance(value, dict):
        table = tomlkit.inline_table()
        table.update(value)
        return table.as_string()
    return str(tomlkit.item(value).as_string())


def _on_one_line(text: str) -> str:
    """Put the text on one line. A column's name or a path may hold a line end, which must not end a comment."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _comment(text: str, first: str = "# ", later: str = "# ") -> list[str]:
    return textwrap.wrap(
        _on_one_line(text), _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )


def to_text(draft: Draft, opening: str, dry_run: str) -> str:
    lines, section = [*_comment(opening), f"# Then run: {_on_one_line(dry_run)}"], ""
    if draft.questions:
        lines += ["#", "# What the table could not tell:"]
        lines += [line for question in draft.questions for line in _comment(question, "# - ", "#   ")]
    lines.append("")
    flat = flattened(draft.settings)
    for key in sorted(flat, key=lambda key: "." in key):  # TOML wants the keys that are in no section first
        own, _, name = key.rpartition(".")
        if own != section:
            lines += ["", "[[arms]]" if own.startswith("arms.") else f"[{own}]"]
        section = own
        lines += [*_comment(draft.reasons.get(key, "")), f"{name} = {as_toml(flat[key])}"]
    return "\n".join([*lines, *(text for name, text in _TO_ADD.items() if name not in draft.settings), ""])


def draft_summary(draft: Draft, share: float, warnings: list[Notice], dry_run: str) -> Summary:
    rows = [
        [key, as_toml(value), draft.reasons[key]]
        for key, value in flattened(draft.settings).items()
        if key in draft.reasons and key not in _STANDARD
    ]
    tried_on = "the whole window" if share == 1 else f"the rows of {percent(share)} of the consumers"
    details = ["What the table could not tell:", *(f"- {question}" for question in draft.questions)]
    details += [f"Check the guesses, and then run: {dry_run}"]
    lines = [f"These are the guesses. They were tried on {tried_on}."]
    return Summary(lines, TextTable(["Setting", "Value", "Why"], rows, 3), details, warnings)
