"""What a check can find: `check.json`, and the mistakes that would explain the rows that disagree."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from xxhash import xxh3_64_intdigest, xxh64_intdigest

from oasis_spark.common.records import Record
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.groups.cells import arm_served, is_measured
from oasis_spark.notices import Notice
from oasis_spark.serving.rule import SEED, Rule

# ----------------------------------------------------------------------------------------------------------------------
# `check.json`: what a check found. These models are its format.


class Example(Record):
    consumer: str
    producer: str
    time: str | None  # in UTC, to the minute
    arm: str
    boost: float
    designed_arm: str
    designed_boost: float


class Mistake(Record):
    code: str
    rows: int
    message: str
    first_time: str | None
    last_time: str | None
    examples: list[Example]


class Counts(Record):
    rows_checked: int
    rows_left_out: int  # from before the first run, or before --since
    rows_disagreeing: int
    rows_in_grace: int  # that follow the run before, soon after a redesign
    # The rows that put each part of the design to the test:
    rows_in_treatments: int
    rows_with_pair_boost: int
    rows_with_producer_boost: int


class Findings(Record):
    name: str
    runs: list[str]  # that were in force for some row
    counts: Counts
    mistakes: list[Mistake]
    warnings: list[Notice]


# ----------------------------------------------------------------------------------------------------------------------
# The mistakes that would explain the rows that disagree.

# ----------------------------------------------------------------------------------------------------------------------
# The mistakes that a ranker can make, and the fewest of them that explain the rows that disagree.

# From the most specific down, since of two that explain the same rows the first is named.
MEANINGS = {
    "unknown_arm": "The arm is none of the experiment's. Log its name as the settings have it, and the control's for"
    " everyone outside the arms.",
    "boosts_outside_pool": "A boost was applied outside the pool. Only consumers in the pool get factors, so test for"
    " that first, above all before you look in producer_boosts/. Check the pool's width too: compensation.rate is a"
    " share of the members in no arm.",
    "factor_applied_twice": "A factor was applied twice, or the pair's and the producer's were multiplied together."
    " Apply one factor once: the pair's, or else the producer's.",
    "producer_boosts_ignored": "producer_boosts/ was ignored. In the pool, a pair that boosts/ lacks gets its"
    " producer's factor.",
    "pair_boosts_ignored": "The producer's factor was used where boosts/ has the pair. Look in boosts/ first, and keep"
    " its factor even where that is 1.",
    "boosts_not_applied": "Consumers in the pool got no boost. Check that the ranker has loaded boosts/, and looks ids"
    " up as text. Check too that it shifts the hash without its sign (>>>), since a signed shift empties the pool.",
    "stale_run": "The ranker served a stale run. Have it reload after each redesign, or if that takes longer than"
    " served.grace_hours, raise that.",
    "run_served_early": "The ranker served a run before its date. The current run is the latest up to today in UTC.",
    "factor_rounded": "The factor is nearly right, as if rounded. Keep and log it with at least six digits.",
    "wrong_assignment": "The consumer was put in the wrong group.",
    "wrong_factor": "The factor is not the design's, and no common mistake explains it. Check that the ranker loads"
    " this experiment's folder, logs this factor alone, and does not clip it. A run replaced by --overwrite would do"
    " this too.",
}

_NEARLY_AS_MANY = 0.95
_SHOWS_IN_THE_ARMS = 0.2  # the least share of a wrong hash's rows that have the wrong arm


@dataclass(frozen=True)
class Group:
    """Rows that disagree, and that the same mistakes would explain."""

    suspects: frozenset[str]
    other_run: str | None  # that they follow
    rows: int
    first_time: str | None
    last_time: str | None
    example: Example


def _with_other_groups(groups: list[Group]) -> list[set[str]]:
    """Return the mistakes that each group of rows may be blamed on.

    A wrong hash also moves consumers into and out of the pool. It is blamed for that only if the arms show it.
    """
    wrong_arm, other_group = (
        sum(group.rows for group in groups if code in group.suspects) for code in ("wrong_assignment", "other_group")
    )
    is_to_blame = wrong_arm >= _SHOWS_IN_THE_ARMS * (wrong_arm + other_group)
    suspects = [set(group.suspects) for group in groups]
    for codes in suspects:
        if is_to_blame and "other_group" in codes:
            codes.add("wrong_assignment")
    return [codes & set(MEANINGS) or {"wrong_factor"} for codes in suspects]


def explain(groups: list[Group]) -> dict[str, list[Group]]:
    """Take the mistake that explains the most rows, and then do the same for the rows that are left."""
    left, found = list(zip(groups, _with_other_groups(groups), strict=True)), {}
    while left:
        rows = Counter[str]()
        for group, codes in left:
            rows.update(dict.fromkeys(codes, group.rows))
        chosen = next(code for code in MEANINGS if rows[code] >= _NEARLY_AS_MANY * max(rows.values()))
        found[chosen] = [group for group, codes in left if chosen in codes]
        left = [(group, codes) for group, codes in left if chosen not in codes]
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
        "The id's letter case was changed before the hash": hashing(lambda own: right(own.lower())),
    }
    for encoding in ("cp1252", "ascii", "utf-16-le"):
        slips[f"The hash is of bytes in {encoding}, and should be of UTF-8"] = hashing(right, encoding)
    if side:
        slips["The graph is bipartite, so hash c: and the id"] = hashing(lambda own: f"{name}:{own}")
    else:
        slips["The graph is not bipartite, so hash the id without c:"] = hashing(lambda own: f"{name}:c:{own}")
    return slips


def likely_slip(wrong: list[Seen], right: list[Seen], manifest: Manifest) -> str:
    """Name the slip that best explains samples of the consumers who got the wrong arm, and of those who got the right
    one.
    """
    for meaning, arm in _slips(manifest).items() if len(wrong) >= _ENOUGH else ():
        if all(sum(arm(seen) == seen.arm for seen in part) >= _FITS * len(part) for part in (wrong, right)):
            return f"{meaning}."
    if manifest.assignment.table:
        return "The groups were given, so the ranker must look them up in the run's members/."
    return (
        f'Most likely the salt or the hash is wrong. It is XXH64 with seed 42, of "{manifest.config.name}:" and the id.'
        " Check the arms' shares too, and run the ranker against cases.json."
    )
