"""Signs that an edge log is not what the method needs. They rest on the tally of `design.tasks.signs`."""

import datetime as dt
import itertools
import statistics

from oasis_spark.config import Config
from oasis_spark.design.inputs.edges import score_label
from oasis_spark.errors import quoted, some
from oasis_spark.notices import Notice, warn
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.tables.likely import words_of

POSITION_WORDS = {"position", "pos", "rank", "ranking", "slot", "index", "idx"}
LOGIT_WORDS = {"logit", "logits", "logodds", "odds"}

_ENOUGH = 10  # consumers, or rows on an ordinary day
_MOSTLY = 0.8  # of the consumers, whose scores look like positions
_MANY_BLANK, _SOME_BLANK = 1 / 3, 0.05  # of the consumers, whose scores are all 0
_NEARLY_ALL = 0.9  # of an arm's zeros, that are those consumers'
_THIN_DAY = 0.05  # of an ordinary day's rows
_THIN_NEEDS = 100  # rows on an ordinary day, before a thin one cannot be chance


def _identical_arms(tally: Tally, config: Config) -> list[Notice]:
    """After a pilot no consumer has two arms' scores to compare."""
    pairs = itertools.combinations(enumerate(config.arm_names), 2) if not config.pilot else ()
    same = [f'"{one}" and "{other}"' for (k, one), (j, other) in pairs if not tally["differ", k, j]]
    if not same:
        return []
    message = (
        f"The arms {some(same, 5)} give every consumer the same probabilities. Only a score's share of its consumer's"
        " total counts, so multiplying all of them changes nothing."
    )
    return [warn("arms_identical", message)]


def _missing_scores(config: Config) -> list[Notice]:
    """An unweighted graph has no scores, and its treatments are formulas. Otherwise a score was forgotten."""
    lacking, control = [arm.name for arm in config.arms if not (arm.score or arm.score_sql)], config.arms[0]
    if not lacking or not (control.score_sql or any(arm.score for arm in config.arms)):
        return []
    message = f"There is no score for arm {quoted(lacking)}, so it would show every item equally often."
    return [warn("arm_without_score", message)]


def _positions(tally: Tally, arm: int, config: Config) -> list[Notice]:
    consumers, fitting = tally["with_rows", arm], tally["with_positions", arm]
    is_named_so = bool(POSITION_WORDS & set(words_of(config.arms[arm].score or "")[-1:]))
    if tally["fractions", arm] or not (is_named_so or (consumers >= _ENOUGH and fitting >= _MOSTLY * consumers)):
        return []
    message = (
        f"The values of {score_label(config.arms[arm])} look like positions or ranks. They are taken for scores, so an"
        " item at position 10 counts for ten times the exposure of one at position 1."
    )
    return [warn("scores_look_like_positions", message)]


def _logits(arm: int, config: Config) -> list[Notice]:
    """Negative scores are refused, so only a name is left to go by."""
    if not LOGIT_WORDS & set(words_of(config.arms[arm].score or "")):
        return []
    message = f"By its name, {score_label(config.arms[arm])} holds logits, and they are taken for scores as they are."
    return [warn("scores_look_like_logits", message)]


def _filled_blanks(tally: Tally, arm: int, config: Config) -> list[Notice]:
    """A ranker's own zeros are scattered over its consumers. A pilot's missing scores take whole consumers."""
    blank, consumers = tally["blank", arm], tally["choosers", arm]
    takes_whole_consumers = tally["blank_zeros", arm] >= _NEARLY_ALL * tally["zeros", arm]
    if blank < max(_ENOUGH, (_SOME_BLANK if takes_whole_consumers else _MANY_BLANK) * consumers):
        return []
    message = (
        f"For {blank:,} of {consumers:,} consumers, {score_label(config.arms[arm])} is 0"
        f"{' or empty' if config.edges.missing_score else ''} on every row, as when a pilot's missing scores are"
        " filled with 0. They are given even probabilities, which no ranker gave them, so the targets are wrong."
    )
    return [warn("pilot_gaps_filled", message)]


def _spans(days: list[dt.date]) -> list[str]:
    """Runs of over three days are named by their ends."""
    spans = []
    for _, together in itertools.groupby(enumerate(days), lambda pair: pair[1].toordinal() - pair[0]):
        run = [day.isoformat() for _, day in together]
        spans += run if len(run) <= 3 else [f"{run[0]} through {run[-1]}"]
    return spans


def _missing_days(tally: Tally, config: Config, as_of: dt.date, label: str) -> list[Notice]:
    length = config.edges.window_days
    rows = [tally["day", day] for day in range(length)] if config.edges.time else []
    ordinary = statistics.median([count for count in rows if count] or [0])
    most = _THIN_DAY * ordinary if ordinary >= _THIN_NEEDS else 0
    missing = [as_of - dt.timedelta(days=length - day) for day, count in enumerate(rows) if count <= most]
    if ordinary < _ENOUGH or not missing:
        return []
    message = (
        f"{label}: {len(missing):,} of the window's {length:,} days have no rows, or hardly any:"
        f" {some(_spans(missing))}. An ordinary day has {ordinary:,.0f}."
    )
    return [warn("window_days_missing", message)]


def log_warnings(tally: Tally, config: Config, as_of: dt.date, label: str) -> list[Notice]:
    warnings = _identical_arms(tally, config) + _missing_scores(config)
    for arm in range(len(config.arms)):
        warnings += _positions(tally, arm, config) + _logits(arm, config) + _filled_blanks(tally, arm, config)
    return warnings + _missing_days(tally, config, as_of, label)
