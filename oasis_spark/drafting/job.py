"""From an edge table to settings: the columns, the window, the two sides, the arms, and then a trial on a sample."""

import datetime as dt
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.boosts.design.graph import read_graph
from oasis_spark.common import progress
from oasis_spark.common.limits import FEW_NEW_EDGES
from oasis_spark.config import Config
from oasis_spark.design.plan import Request
from oasis_spark.drafting import survey
from oasis_spark.drafting.arms import Log, draft_arms
from oasis_spark.drafting.columns import Numbers, choose_ids, choose_numbers, choose_time
from oasis_spark.drafting.draft import Draft, flattened
from oasis_spark.errors import InputError
from oasis_spark.groups.cells import measured_cell
from oasis_spark.groups.columns import SIDES
from oasis_spark.notices import Notice
from oasis_spark.readout.metrics import examined
from oasis_spark.runtime.memory import Cache
from oasis_spark.settings import build_config, with_overrides
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.text.sniff import UNNAMED, Expect
from oasis_spark.tables.times import EPOCH, day_number
from oasis_spark.tables.window import Window

_WHICH_DESIGN = (
    "Can both rankers run on one request? If so, we recommend placement, which needs no scores and no model. For that,"
    " run init again with --set compensation.method=placement and another --out. These settings are for boosts."
)
_WINDOW_DAYS = 7
_OF_ALL_IDS = ("ids_barely_shared", "ids_overlap_by_chance", "window_days_missing")  # which a sample cannot judge


@dataclass(frozen=True)
class Drafted:
    draft: Draft
    as_of: dt.date | None  # for which the window holds the log's last days, if it has a time
    members: DataFrame | None  # the groups, if a pilot that was not assigned by our hash fixes them
    share: float  # of the consumers, that the trial ran on
    warnings: list[Notice]


def _read(spark: SparkSession, source: Source, given: Config, draft: Draft) -> tuple[InputTable, dict[str, str]]:
    """Read the table twice, since the columns of ids must be known for a text file to keep them as typed."""
    edges = given.edges
    table = read_table(spark, source, Expect("edges", (edges.producer, edges.consumer), edges, True, guessing=True))
    is_unnamed = table.parsed and table.names == [UNNAMED.format(k + 1) for k in range(len(table.names))]
    ids = choose_ids(table, edges, draft)
    if is_unnamed:
        draft.set("edges.columns", table.names, "The file has no header. Better names will do as well.")
        edges = edges.model_copy(update={"columns": table.names})
    if table.parsed and tuple(ids.values()) != (edges.producer, edges.consumer):
        table = read_table(spark, source, Expect("edges", tuple(ids.values()), edges, True))
    return table, ids


def _window(table: InputTable, dates: list[str], given: Config, as_of: dt.date | None, draft: Draft) -> Window | None:
    time, partition = choose_time(table, dates, given.edges, draft)
    if time is None:
        return None
    first, last = survey.logged_days(table, partition or time, given.edges.date_order)
    today = dt.datetime.now(dt.UTC).date()
    as_of = as_of or (today if first < today == last else last + dt.timedelta(days=1))
    days = min(max((as_of - first).days, 1), _WINDOW_DAYS)
    days = given.edges.window_days if "window_days" in given.edges.model_fields_set else days
    draft.set("edges.window_days", days, f"The log runs from {first} through {last}. A week evens out the weekdays.")
    return Window(day_number(as_of) - days, day_number(as_of) - 1, time, given.edges.date_order, partition)


def _log(table: InputTable, ids: dict[str, str], window: Window | None, numbers: Numbers, cache: Cache) -> Log:
    frame, day = table.frame, F.lit(0)
    if window:
        frame, inside, found = window.apply(table)
        frame, day = frame.where(inside), found.column
    rows = frame.where(table.is_row).select(
        *(table.id(ids[side]).column.cast("string").alias(side) for side in SIDES),
        day.alias("day"),
        *(table.number(name).column.alias(f"score_{k}") for k, name in enumerate(numbers.scores)),
        F.trim(table.typed(numbers.arm)[0].cast("string") if numbers.arm else F.lit(None).cast("string")).alias("arm"),
    )
    rows = rows.dropna(subset=list(SIDES))
    rows = cache.persist(rows) if table.parsed else rows
    counts = survey.count_scores(rows, len(numbers.scores))
    if not counts.rows:
        cure = "Check --as-of, or leave it out." if window else "Check the table."
        raise InputError(f"{table.label}: has no edges{' in the window' if window else ''}. {cure}")
    return Log(rows, min(survey.SAMPLE_ROWS / counts.rows, 1.0), numbers, counts, window)


def _draft_sides(log: Log, ids: dict[str, str], given: Config, draft: Draft) -> None:
    sides = survey.count_sides(log.rows, ids)
    counts = f"Of {sides.producers.size:,} producers and {sides.consumers.size:,} consumers, {sides.both:,} are both"
    if given.edges.undirected:
        draft.set("edges.bipartite", False)
    elif sides.barely_share_ids or not sides.both:
        draft.set("edges.bipartite", True, f"{counts}, so they are taken for different kinds of member.")
    elif sign := sides.sign_of_two_tables():
        draft.set("edges.bipartite", True, f"Producer 7 is taken to be another member than consumer 7, since {sign}.")
        draft.questions.append(
            "Are producer 7 and consumer 7 really different members? If one table of users numbers both, run init again"
            " with --set edges.bipartite=false."
        )
    else:
        draft.set("edges.bipartite", False, f"{counts}, so producer 7 is taken to be the same member as consumer 7.")


def _draft_steering(new_share: float | None, draft: Draft) -> None:
    if new_share is not None and new_share <= FEW_NEW_EDGES and draft.settings["compensation"]["targets"] == "full":
        reason = f"Only {new_share:.1%} of the last days' exposure is on pairs that are new, so boosts/ will do."
        draft.set("compensation.new_edges", False, reason)
        return
    if new_share is None:
        found = "How many pairs are new could not be measured, and in most feeds many are."
        draft.questions.append("How many pairs are new from day to day? That takes a log of several days, with a time.")
    else:
        found = f"{new_share:.0%} of the last days' exposure is on pairs that the days before lacked."
    follows = "So the ranker must load producer_boosts/ as well as boosts/, and the readout needs --feedback."
    draft.set("compensation.new_edges", True, f"{found} {follows}")
    draft.set(
        "compensation.jitter", 0.3, "A random change to each target, from which the readout learns what exposure does."
    )


def _draft_placement(draft: Draft) -> None:
    for arm, name in enumerate(("control", "treatment")):
        draft.set(f"arms.{arm}.name", name, "" if arm else "The first arm is the control. Placement needs no scores.")
        reason = "Shares of all members. To size them for your metrics, run simulate with --responses."
        draft.set(f"arms.{arm}.measured", 0.03, "" if arm else reason)
        draft.set(f"arms.{arm}.shadow", 0.04)
    draft.set("compensation.method", "placement")
    draft.set("compensation.rate", 1.0, "The share of the members in no arm whose requests go to every ranker.")


def _with_overrides(draft: Draft, overrides: list[str]) -> None:
    before = flattened(draft.settings)
    draft.settings = build_config(draft.settings, overrides, "settings").given()
    named = flattened(with_overrides({"arms": [{"name": arm["name"]} for arm in draft.settings["arms"]]}, overrides))
    for key, value in flattened(draft.settings).items():
        if before.get(key) != value or (key in named and not key.endswith(".name")):
            draft.reasons[key] = "As given."


def draft_settings(
    spark: SparkSession, source: Source, name: str, as_of: dt.date | None, overrides: list[str], cache: Cache
) -> Drafted:
    """Draft the settings from an edge table. `overrides` go on top of the guesses, and later guesses build on them."""
    given = build_config({"name": name, "arms": [{"name": "control"}, {"name": "treatment"}]}, overrides, "settings")
    draft = Draft()
    draft.set(
        "name",
        given.name,
        "The groups are drawn from a hash of this name, so give each experiment its own. It cannot change later.",
    )
    progress.stage("Looking at the columns")
    table, ids = _read(spark, source, given, draft)
    table, dates = examined(table, list(ids.values()))
    window = _window(table, dates, given, as_of, draft)
    numbers = choose_numbers(table, [*ids.values(), *dates])
    if any(arm.score or arm.score_sql for arm in given.arms):
        named = [arm.score for arm in given.arms if arm.score]
        table.require(dict.fromkeys(named, "Correct the arm's score."))
        numbers = numbers.with_given([arm.score and table.find(arm.score) for arm in given.arms])

    progress.stage("Looking at the rows")
    log = _log(table, ids, window, numbers, cache)
    _draft_sides(log, ids, given, draft)
    if "bipartite" not in given.edges.model_fields_set:
        given = given.model_copy(
            update={"edges": given.edges.model_copy(update={"bipartite": draft.settings["edges"]["bipartite"]})}
        )
    last_day = EPOCH + dt.timedelta(days=window.last + 1) if window else None
    if given.compensation.method == "placement":
        _draft_placement(draft)
        _with_overrides(draft, overrides)
        return Drafted(draft, last_day, None, log.share, list(table.warnings))
    if "method" not in given.compensation.model_fields_set:
        draft.questions.insert(0, _WHICH_DESIGN)
    members = draft_arms(log, given, overrides, draft, cache)
    draft.set("solver.method", "projection", "The faster of the two solvers.")

    progress.stage("Trying the settings")
    config = build_config(draft.settings, overrides, "settings")
    sampled = survey.is_sampled(table.id(ids["consumer"]).column.cast("string"), log.share)
    edges = source if log.share == 1 else table.frame.where(sampled)
    listed = config.members.table if members is None else members
    try:
        graph = read_graph(Request(spark, edges, listed, config, last_day or dt.date.max), cache)
    except InputError as error:
        guesses = ", ".join(
            f"{key} = {value}" for key, value in flattened(draft.settings).items() if isinstance(value, str)
        )
        raise InputError(*error.problems, f"The guesses were: {guesses}. Correct any with --set.") from None
    if log.share == 1 and not (
        graph.compensating and all(graph.by_cell[measured_cell(k)] for k in range(len(config.arms)))
    ):
        draft.questions.append(f"Is this the whole log? Its {graph.size:,} members are too few to fill the groups.")
    _draft_steering(graph.new_share, draft)
    _with_overrides(draft, overrides)
    warnings = [each for each in graph.warnings if log.share == 1 or each.code not in _OF_ALL_IDS]
    return Drafted(draft, last_day, members, log.share, warnings)
