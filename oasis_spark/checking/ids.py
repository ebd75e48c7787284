"""Whether the ids in the ranker's log are the design's members.

A ranker that spells an id otherwise hashes it to another group, and finds no boost for it. Each of its rows then agrees
with the design for some member who does not exist, so only the ids themselves can show the mistake.
"""

from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.checking.mistakes import LONGEST_TEXT, Mistake
from oasis_spark.config import Config
from oasis_spark.groups.columns import on_side
from oasis_spark.runtime.memory import Cache

_SAMPLED_IDS = 20_000  # on each side
_LEAST_IDS = 3
# Shares of a side's ids in the log:
_FEW = 0.01  # that may match a member when spelt otherwise, by chance
_MANY_ODD = 0.1  # that are written like no member's
_MANY_NEW = {"producer": 0.9, "consumer": 0.5}  # where the design had a log. Producers may be items, which come and go
_NEARLY_ALL = 0.95  # where it had only a list of the members to analyse
_MOST_FORMS = 1_000


def _without(pattern: str, kept: str = "") -> Callable[[Column], Column]:
    return lambda text: F.regexp_replace(F.lower(text), pattern, kept)


# A prefix ends at the id's last colon, slash or underscore, or else it is the letters before a number.
_PREFIX = r"^(.*[:/_|]|\p{L}+[-.#]?(?=\d+$))"
_MARKS = r"[^\p{L}\p{N}]"


def _form(text: Column) -> Column:
    """Return how an id is written: its prefix, its marks, and whether it has capitals and small letters."""
    marks = F.substring(F.regexp_replace(text, r"[\p{L}\p{N}]", ""), 1, 20)
    cases = [(text != change(text)).cast("int").cast("string") for change in (F.lower, F.upper)]
    return F.concat(*cases, marks, F.lit(" "), F.regexp_extract(text, r"^(\p{L}{1,12}[:/_|]|\p{L}{3,}(?=\d+$))", 1))


@dataclass(frozen=True)
class Spelling:
    description: str
    plain: Callable[[Column], Column]  # what is left of an id without it
    is_loose: bool = False  # real newcomers may match too, so it counts only for an id that is written like no member's


_SPELLINGS = [
    Spelling("in other letter case", F.lower),
    Spelling("with other spaces or quotes around them", _without(r"^[\s\u00a0'\"]+|[\s\u00a0'\"]+$")),
    Spelling("with other leading zeros", _without(r"(?<!\d)0+(?=\d)")),
    Spelling("as fractions", _without(r"[.,]0+$")),
    Spelling("with other separators", _without(_MARKS), is_loose=True),
    Spelling("with another prefix", _without(_PREFIX), is_loose=True),
    Spelling("with another suffix", _without(r"(?<=.)[@#].*$"), is_loose=True),
]


def _forms(ids: DataFrame) -> DataFrame:
    return ids.select(
        "*", F.posexplode(F.array(*(each.plain(F.col("id")) for each in _SPELLINGS))).alias("way", "plain")
    )


def _mistake(code: str, rows: int, message: str) -> list[Mistake]:
    return [Mistake(code=code, rows=rows, message=message, first_time=None, last_time=None, examples=[])]


def _review_side(rows: DataFrame, members: DataFrame, side: str, had_log: bool, cache: Cache) -> list[Mistake]:
    """Hold a sample of one side's ids against the members, who have the column `id`."""
    logged = rows.groupBy(F.col(side).alias("id")).count().orderBy(F.xxhash64("id")).limit(_SAMPLED_IDS)
    logged = cache.persist(logged)
    known = members.join(F.broadcast(logged), "id", "left_semi").distinct()
    unknown = cache.persist(logged.join(F.broadcast(known), "id", "left_anti"))
    size, strangers = logged.count(), unknown.count()
    if strangers < max(_LEAST_IDS, _FEW * size) or members.isEmpty():
        return []

    forms = members.groupBy(_form(F.col("id")).alias("form")).count().orderBy(F.desc("count"), "form")
    unknown = unknown.withColumn("is_odd", ~_form(F.col("id")).isin([row[0] for row in forms.take(_MOST_FORMS)]))
    may_match = F.col("is_odd") | ~F.col("way").isin([k for k, each in enumerate(_SPELLINGS) if each.is_loose])
    wanted = _forms(unknown).where(may_match & (F.col("plain") != ""))
    matches = _forms(members).withColumnRenamed("id", "member").join(F.broadcast(wanted), ["way", "plain"], "inner")
    twins = matches.groupBy("id").agg(F.min(F.struct("way", "member")).alias("twin"))
    example = F.struct(*(F.substring(name, 1, LONGEST_TEXT) for name in ("id", "twin.member")))
    kinds = unknown.join(twins, "id", "left").groupBy("twin.way", "is_odd")
    found = kinds.agg(
        F.count("*").alias("ids"), F.sum("count").alias("rows"), F.min(example).alias("example")
    ).collect()

    found.sort(key=lambda row: (-row["ids"], row["example"][0]))
    misspelt, others = ([row for row in found if (row["way"] is None) == is_new] for is_new in (False, True))
    if (count := sum(row["ids"] for row in misspelt)) >= max(_LEAST_IDS, _FEW * size):
        (own, member), spelling = misspelt[0]["example"], _SPELLINGS[misspelt[0]["way"]].description
        message = (
            f'{count / size:.0%} of the {side}s\' ids are members\' ids {spelling}, such as "{own}" for "{member}". The'
            " ranker must hash, look up and log each id just as the design has it. If only the log's export changed"
            " them, export it again as Parquet."
        )
        return _mistake("id_spelling", sum(row["rows"] for row in misspelt), message)
    odd = [row for row in others if row["is_odd"]]
    for own, most in ((odd, _MANY_ODD), (others, _MANY_NEW[side] if had_log else _NEARLY_ALL)):
        if (count := sum(row["ids"] for row in own)) >= max(_LEAST_IDS, most * size):
            written = " They are written like no member's." * (own is odd)
            message = (
                f"{count / size:.0%} of the {side}s' ids are none of the design's, such as \"{own[0]['example'][0]}\"."
                f"{written} Check served.{side}, and that the ranker hashes the same ids as the design. If they are"
                ' really newcomers, add "unknown_ids" to the setting accept.'
            )
            return _mistake("unknown_ids", sum(row["rows"] for row in own), message)
    return []


def review_ids(rows: DataFrame, members: DataFrame, config: Config, had_log: bool) -> list[Mistake]:
    """Find the mistakes in the log's ids. `had_log` says that the design knew everyone who was active before it."""
    with Cache() as cache:
        found = [
            mistake
            for side in ("consumer", "producer")
            for mistake in _review_side(
                rows, on_side(config, members, side).select(F.col(side).alias("id")), side, had_log, cache
            )
        ]
    return [mistake for mistake in found if mistake.code not in config.accept]
