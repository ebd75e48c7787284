"""What a check can find: `check.json`, and the mistakes that would explain the rows that disagree."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import SerializeAsAny
from xxhash import xxh3_64_intdigest, xxh64_intdigest

from oasis_spark.common.records import Record
from oasis_spark.errors import counted
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.groups.cells import arm_served, is_measured
from oasis_spark.notices import Notice
from oasis_spark.serving.rule import SEED, Rule

# ----------------------------------------------------------------------------------------------------------------------
# `check.json`: what a check found. These models are its format.


EXAMPLES = 3  # of each mistake
LONGEST_TEXT = 200  # of an id in an example


AFTER_END = {
    "served_after_end": "The experiment was served after it had ended. Have the ranker reload, look for stopped.json,"
    " and hold the setting ends against the date."
}


class Mistake(Record):
    code: str
    rows: int
    message: str
    first_time: str | None
    last_time: str | None
    examples: list[dict[str, Any]]  # with the keys that suit the kind of design

    def text(self, in_words: Callable[[dict[str, Any]], str]) -> str:
        """Describe the mistake, with its first example in words."""
        example = f" For example, {in_words(self.examples[0])}." if self.examples else ""
        when = f", from {self.first_time} to {self.last_time} UTC" if self.first_time else ""
        return f"{counted(self.rows, 'row')}{when} ({self.code}). {self.message}{example}"


class Counts(Record):
    """A kind of design adds its own in a subclass."""

    rows_checked: int
    rows_left_out: int  # from before the first run or --since, or outside the layer's range
    rows_disagreeing: int
    rows_in_grace: int  # that follow the run before, soon after a redesign


class Findings(Record):
    name: str
    runs: list[str]  # that were in force for some row
    counts: SerializeAsAny[Counts]
    mistakes: list[Mistake]
    warnings: list[Notice]


# ----------------------------------------------------------------------------------------------------------------------
# The fewest mistakes that explain the rows that disagree.

_NEARLY_AS_MANY = 0.95
_SHOWS_IN_THE_ARMS = 0.2  # the least share of a wrong hash's rows that have the wrong arm
Group = TypeVar("Group")


def is_wrong_hash(in_wrong_arm: int, moved_in_pool: int) -> bool:
    """Say whether a wrong hash is to blame for the rows that were served as if they had moved into or out of the pool.

    A wrong hash does move them, but it is blamed only if enough rows in the wrong arm show it too.
    """
    return in_wrong_arm >= _SHOWS_IN_THE_ARMS * (in_wrong_arm + moved_in_pool)


def explain(groups: Sequence[tuple[Group, int, set[str]]], codes: Sequence[str]) -> dict[str, list[Group]]:
    """Take the mistake that explains the most rows, and then do the same for the rows that are left.

    Each group comes with its number of rows, and the mistakes that would each have given those very rows. `codes` run
    from the most specific down, since of two that explain the same rows the first is named.
    """
    left, found = list(groups), {}
    while left:
        rows = Counter[str]()
        for _, size, suspects in left:
            rows.update(dict.fromkeys(suspects, size))
        chosen = next(code for code in codes if rows[code] >= _NEARLY_AS_MANY * max(rows.values()))
        found[chosen] = [group for group, _, suspects in left if chosen in suspects]
        left = [each for each in left if chosen not in each[2]]
    return found


# ----------------------------------------------------------------------------------------------------------------------
# Which slip in working out a consumer's arm would give the arms that a ranker logged.

_ENOUGH = 8  # consumers in the wrong arm, before a slip that fits them all cannot be chance
_FITS = 0.95  # of the consumers in the wrong arm, and of those in the right one


@dataclass(frozen=True)
class Seen:
    consumer: str
    cell: int  # in the design
    arm: int  # as logged


def _slips(manifest: Manifest) -> dict[str, Callable[[Seen], int]]:
    """Return the common slips in hashing.

    Each key is what to tell the user, and its function gives the arm that the slip would.
    """
    rule, name = Rule(manifest.settings), manifest.config.name
    side = rule.side.decode()

    def arm_of(hashed: int) -> int:
        return int(arm_served(rule.cell(hashed)))

    def hashing(text: Callable[[str], str], encoding: str = "utf-8", seed: int = SEED) -> Callable[[Seen], int]:
        return lambda seen: arm_of(xxh64_intdigest(text(seen.consumer).encode(encoding, "replace"), seed))

    def right(consumer: str) -> str:
        return f"{name}:{side}{consumer}"

    def right_hash(seen: Seen) -> int:
        return rule.hash(rule.side + seen.consumer.encode())

    slips: dict[str, Callable[[Seen], int]] = {
        "Every consumer got the control, as if the experiment were not running": lambda seen: 0,
        "Shadow members got the control, and should get their arm": lambda seen: (
            arm_served(seen.cell) if is_measured(seen.cell) else 0
        ),
        "The ranker hashes each consumer's own id, and should look it up in members/": hashing(right),
        "The hash has the seed 0, and should have 42": hashing(right, seed=0),
        "The hash is XXH3, and should be XXH64": lambda seen: arm_of(
            xxh3_64_intdigest(right(seen.consumer).encode(), SEED)
        ),
        "The hash is shifted with its sign, and should be shifted without (>>>)": lambda seen: (
            0 if right_hash(seen) >= 2**63 else arm_of(right_hash(seen))
        ),
        "The hash's absolute value is used, and u should be its top 53 bits": lambda seen: arm_of(
            2 * min(right_hash(seen), 2**64 - right_hash(seen) - 1)
        ),
        "The salt is missing: hash the experiment's name, a colon and the id": hashing(lambda own: side + own),
        "The colon between the name and the id is missing": hashing(lambda own: f"{name}{side}{own}"),
        "The id comes before the name, and should come after it": hashing(lambda own: f"{side}{own}:{name}"),
        "The id lost its leading zeros before the hash": hashing(lambda own: right(own.lstrip("0") or "0")),
        "The id was hashed as a float, such as 42.0": hashing(lambda own: right(f"{own}.0")),
        "The id was put in small letters before the hash": hashing(lambda own: right(own.lower())),
        "The id was put in capitals before the hash": hashing(lambda own: right(own.upper())),
    }
    if manifest.config.traffic < 1:
        full = Rule(manifest.settings | {"traffic": 1.0})
        slips["The ranker passes over traffic, and serves every group in full"] = lambda seen: arm_served(
            full.cell(right_hash(seen))
        )
    for encoding in ("cp1252", "ascii", "utf-16-le"):
        slips[f"The hash is of bytes in {encoding}, and should be of UTF-8"] = hashing(right, encoding)
    if side:
        slips["The graph is bipartite, so hash c: and the id"] = hashing(lambda own: f"{name}:{own}")
    else:
        slips["The graph is not bipartite, so hash the id without c:"] = hashing(lambda own: f"{name}:c:{own}")
    return slips


def likely_slip(wrong: list[Seen], right: list[Seen], manifest: Manifest) -> str:
    """Name the slip that best explains samples of the consumers who got the wrong arm and the right one."""
    for meaning, arm in _slips(manifest).items() if len(wrong) >= _ENOUGH else ():
        if all(sum(arm(seen) == seen.arm for seen in part) >= _FITS * len(part) for part in (wrong, right)):
            return f"{meaning}."
    if manifest.assignment.table:
        return "The groups were given, so the ranker must look them up in the run's members/."
    return (
        f'Most likely the salt or the hash is wrong. It is XXH64 with seed 42, of "{manifest.config.name}:" and the id.'
        " Check the arms' shares too, and run the ranker against cases.json."
    )
