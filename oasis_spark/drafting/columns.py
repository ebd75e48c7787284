"""What an edge table's columns are for, from their names and their first rows."""

from dataclasses import dataclass, replace

from pyspark.sql import types as T

from oasis_spark.boosts.design.log_checks import LOGIT_WORDS, POSITION_WORDS
from oasis_spark.common.words import fold
from oasis_spark.config import Edges
from oasis_spark.drafting.draft import Draft
from oasis_spark.errors import InputError, some
from oasis_spark.groups.columns import SIDES
from oasis_spark.tables.likely import likely_id, named_like_id, words_of
from oasis_spark.tables.table import InputTable, first_values

CONTROL_WORDS = {"control", "ctrl", "prod", "production", "base", "baseline", "current", "old", "live", "champion"}
_TREATMENT_WORDS = {"treatment", "treat", "candidate", "cand", "new", "test", "exp", "challenger", "variant", "v2"}
_SCORE_WORDS = {"score", "scores", "prob", "probability", "p", "pred", "prediction", "pctr", "relevance", *LOGIT_WORDS}
_WEIGHT_WORDS = {"weight", "rating", "affinity"}
_OUTCOME_WORDS = {"boost", "factor", "dwell", "watch", "seconds", "ms", "price", "revenue", "likes", "clicks", "label"}
_STRENGTH_WORDS = {"strength", "alpha"}
_ARM_WORDS = {"arm", "variant", "treatment", "model", "ranker", "group", "bucket"}
_EVENT_WORDS = {"shown", "impression", "served", "request", "event", "viewed", "logged", "time", "ts", "timestamp"}
_ATTRIBUTE_WORDS = {"signup", "joined", "registered", "birth", "published", "posted", "followed", "since", "updated"}


def _has(name: str, words: set[str]) -> bool:
    return bool(words & set(words_of(name)))


def choose_ids(table: InputTable, given: Edges, draft: Draft) -> dict[str, str]:
    found: dict[str, str | None] = dict.fromkeys(SIDES)
    for side in SIDES:
        if side in given.model_fields_set:
            table.require({getattr(given, side): f"Correct edges.{side}."})
            found[side] = table.find(getattr(given, side))
    for side in (side for side in SIDES if not found[side]):
        found[side] = likely_id(side, table.names, found.values())
        if found[side]:
            who = "who is shown" if side == "producer" else "who sees it"
            draft.reasons[f"edges.{side}"] = f"Guessed from its name: the member {who}."
    unnamed = [side for side in SIDES if not found[side]]
    could_be = [name for name in table.names if isinstance(table.typed(name)[1], T.StringType | T.IntegralType)]
    could_be = [name for name in could_be if named_like_id(name) or not _has(name, _EVENT_WORDS | _SCORE_WORDS)]
    left = sorted((name for name in could_be if name not in found.values()), key=lambda name: not named_like_id(name))
    if len(left) < len(unnamed):
        raise InputError(
            f"{table.label}: no column seems to hold the {unnamed[-1]}s' ids (it has: {some(table.names, 20)}). Name it"
            f" with --set edges.{unnamed[-1]}=COLUMN."
        )
    for side, name in zip(unnamed, left, strict=False):
        found[side] = name
        draft.reasons[f"edges.{side}"] = "Guessed from its place in the table."
        draft.questions.append(
            f'Which column is the {side}? No name says so, and "{name}" was taken for its place in the table. If that'
            f" is wrong, run init again with --set edges.{side}=COLUMN, since the other guesses rest on it."
        )
    ids = {side: str(name) for side, name in found.items()}
    for side, name in ids.items():
        draft.set(f"edges.{side}", name)
    return ids


def choose_time(table: InputTable, dates: list[str], given: Edges, draft: Draft) -> tuple[str | None, str | None]:
    """Return the column of each row's time, and any other one of dates that the table is partitioned by."""
    folders = [name for name in dates if fold(name) in table.partitions]
    if given.time:
        table.require({given.time: "Correct edges.time."})
    own = [name for name in dates if not _has(name, _ATTRIBUTE_WORDS)]
    own.sort(key=lambda name: (not _has(name, _EVENT_WORDS), name not in folders))
    time = given.time or next(iter(own), None)
    if time is None:
        unsure = f" {some(dates)} may be a date of something else." if dates else ""
        draft.questions.append(
            f"When was each row logged?{unsure} With no edges.time every row counts, so give each redesign only the"
            " last week's rows."
        )
        return None, None
    others = [name for name in dates if name not in (time, *folders)]
    passed_over = f", in place of {some(others)}" if others else ""
    draft.set("edges.time", time, f"Guessed from its values{passed_over}. Only the window before --as-of counts.")
    partition = given.partition or next((name for name in folders if fold(name) != fold(time)), None)
    if partition:
        draft.set("edges.partition", partition, "The table's folders are named by it, so other days are not read.")
    return time, partition


@dataclass(frozen=True)
class Numbers:
    scores: list[str]  # the control's first, if a name shows which that is
    knows_control: bool
    unused: list[str]
    strength: str | None
    arm: str | None  # a column that may say which ranker served the row

    def with_given(self, given: list[str | None]) -> "Numbers":
        """Put the columns that the user named in their arms' places, and fill the other places with the guesses."""
        guesses = iter(name for name in self.scores if name not in given)
        scores = list(dict.fromkeys(name for own in given if (name := own or next(guesses, None))))
        unused = [name for name in (*self.scores, *self.unused) if name not in scores]
        return replace(self, scores=scores, knows_control=True, unused=unused)


def _has_fractions(table: InputTable, names: list[str]) -> list[str]:
    def is_fraction(value: object) -> bool:
        try:
            return float(str(value)) % 1 > 0
        except ValueError:
            return False

    return [name for name, values in first_values(table, names).items() if any(map(is_fraction, values))]


def choose_numbers(table: InputTable, taken: list[str]) -> Numbers:
    """Guess what each column of numbers is for.

    Scores are the numbers that are named like them, or else those that have fractions.
    """
    others = [name for name in table.names if fold(name) not in map(fold, taken) and fold(name) not in table.partitions]
    numeric = [
        name
        for name in others
        if table.is_numeric(name) and not named_like_id(name) and name not in table.booleans
        if table.typed(name)[1] != T.BooleanType()
    ]
    strength = next((name for name in numeric if _has(name, _STRENGTH_WORDS)), None)
    possible = [name for name in numeric if name != strength and not _has(name, _OUTCOME_WORDS)]
    possible = [name for name in possible if not POSITION_WORDS & set(words_of(name)[-1:])]
    fractions = _has_fractions(table, possible)
    scores = [
        name
        for name in possible
        if _has(name, _SCORE_WORDS) or (name in fractions and _has(name, CONTROL_WORDS | _TREATMENT_WORDS))
    ]
    scores = scores or fractions or [name for name in possible if _has(name, _WEIGHT_WORDS)]
    control = [name for name in scores if _has(name, CONTROL_WORDS)][:1]
    treatments = [name for name in scores if name not in control and _has(name, _TREATMENT_WORDS)]
    unnamed = [name for name in scores if name not in (*control, *treatments)]
    knows_control = bool(control) or (bool(treatments) and len(unnamed) == 1)
    control = control or unnamed[:1]
    chosen = control + (treatments or [name for name in unnamed if name not in control][:1])
    arm = next((name for name in others if name not in scores and _has(name, _ARM_WORDS)), None)
    return Numbers(chosen, knows_control, [name for name in numeric if name not in (*chosen, strength)], strength, arm)
