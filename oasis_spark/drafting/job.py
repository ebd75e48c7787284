"""From an edge table to settings: the columns, the window, the two sides, the arms, and then a trial on a sample."""

import datetime as dt
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.boosts.design.edges import request_of
from oasis_spark.boosts.design.graph import LEAST_CANDIDATES, read_graph
from oasis_spark.common import progress
from oasis_spark.common.limits import FEW_NEW_EDGES
from oasis_spark.common.words import fold
from oasis_spark.config import Config, Edges
from oasis_spark.design.plan import Request
from oasis_spark.drafting import survey
from oasis_spark.drafting.arms import Log, draft_arms
from oasis_spark.drafting.columns import Numbers, choose_ids, choose_numbers, choose_time, with_requests
from oasis_spark.drafting.draft import Draft, flattened
from oasis_spark.drafting.evidence import Evidence
from oasis_spark.drafting.opening import Opened, open_table
from oasis_spark.drafting.others import Others, draft_others
from oasis_spark.errors import InputError, some
from oasis_spark.groups.cells import measured_cell
from oasis_spark.groups.columns import SIDES
from oasis_spark.notices import Notice
from oasis_spark.readout.metrics import examined
from oasis_spark.runtime.memory import Cache
from oasis_spark.settings import build_config, with_overrides
from oasis_spark.tables.named import Named
from oasis_spark.tables.nested import unnest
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


def _window(
    table: InputTable, time: str, partition: str | None, given: Config, as_of: dt.date | None
) -> tuple[Window, str]:
    """Return the log's last week, and the reason for its length."""
    first, last = survey.logged_days(table, partition or time, given.edges.date_order)
    today = dt.datetime.now(dt.UTC).date()
    as_of = as_of or (today if first < today == last else last + dt.timedelta(days=1))
    days = min(max((as_of - first).days, 1), _WINDOW_DAYS)
    days = given.edges.window_days if "window_days" in given.edges.model_fields_set else days
    window = Window(day_number(as_of) - days, day_number(as_of) - 1, time, given.edges.date_order, partition)
    return window, f"The log runs from {first} through {last}. A week evens out the weekdays."


def _look(
    spark: SparkSession, source: Source, given: Config, as_of: dt.date | None
) -> tuple[Opened, Evidence, dict[str, str]]:
    """Open the table, and take the evidence. Also return the columns of ids that the user named."""
    edges = given.edges
    named = {side: getattr(edges, side) for side in SIDES if side in edges.model_fields_set}
    expect = Expect("edges", (edges.producer, edges.consumer), edges, True, guessing=True)
    opened = open_table(spark, source, expect, named.values(), may_choose="producer" not in named)
    table, rows = opened.table, None
    table.require(
        {name: f"Correct edges.{side}." for side, name in named.items()}
        | {arm.score: "Correct the arm's score." for arm in given.arms if arm.score}
        | ({edges.time: "Correct edges.time."} if edges.time else {})
    )
    for name in named.values():
        table.id(name)  # refuses a type that cannot hold ids
    if folder := next((name for name in opened.dates if fold(name) in table.partitions), None):
        frame, inside, _ = _window(table, folder, None, given, as_of)[0].apply(table)
        rows = frame.where(inside)
    evidence = with_requests(opened.evidence(edges.date_order, rows), edges.time and table.find(edges.time))
    return opened, evidence, {side: str(table.find(name)) for side, name in named.items()}


def _with_ids_as_typed(
    spark: SparkSession, source: Source, table: InputTable, ids: dict[str, str], edges: Edges, draft: Draft
) -> InputTable:
    """Read a text file again, since its columns of ids must be known for it to keep them as typed."""
    if table.parsed and table.names == [UNNAMED.format(k + 1) for k in range(len(table.names))]:
        draft.set("edges.columns", table.names, "The file has no header. Better names will do as well.")
        edges = edges.model_copy(update={"columns": table.names})
    if not table.parsed or table.nested or tuple(ids.values()) == (edges.producer, edges.consumer):
        return table
    return examined(read_table(spark, source, Expect("edges", tuple(ids.values()), edges, True)), list(ids.values()))[0]


def _draft_window(
    table: InputTable, evidence: Evidence, ids: dict[str, str], given: Config, as_of: dt.date | None, draft: Draft
) -> Window | None:
    dates = [name for name, own in evidence.columns.items() if own.days is not None]
    folders = [name for name in dates if name in evidence.folders]
    time = given.edges.time or choose_time(evidence, ids.values())
    if time is None:
        unsure = f" {some(dates)} may be a date of something else." if dates else ""
        draft.questions.append(
            f"When was each row logged?{unsure} With no edges.time every row counts, so give each redesign only the"
            " last week's rows."
        )
        return None
    others = [name for name in dates if name not in (time, *folders)]
    passed_over = f", in place of {some(others)}" if others else ""
    draft.set("edges.time", time, f"Guessed from its values{passed_over}. Only the window before --as-of counts.")
    partition = given.edges.partition or next((name for name in folders if fold(name) != fold(time)), None)
    if partition:
        draft.set("edges.partition", partition, "The table's folders are named by it, so other days are not read.")
    window, reason = _window(table, time, partition, given, as_of)
    draft.set("edges.window_days", window.last + 1 - window.first, reason)
    return window


def _log(
    table: InputTable, ids: dict[str, str], window: Window | None, numbers: Numbers, request: str | None, cache: Cache
) -> Log:
    frame, day = table.frame, F.lit(0)
    if window:
        frame, inside, found = window.apply(table)
        frame, day = frame.where(inside), found.column
    rows = frame.where(table.is_row).select(
        *(table.id(ids[side]).column.cast("string").alias(side) for side in SIDES),
        day.alias("day"),
        *([request_of(table, request).column.alias("request")] if request else []),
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


def _draft_request(log: Log, request: str | None, given: Config, draft: Draft) -> None:
    if given.edges.request or given.edges.undirected:
        return
    candidates = survey.candidates_in_a_request(log.rows) if request else None
    if not candidates or candidates < LEAST_CANDIDATES:
        draft.questions.append(
            "Which column tells the requests apart? With edges.request, a design replays the log, and says how much"
            " attention its boosts move."
        )
        return
    reason = f"Guessed. A request has about {candidates:,.0f} rows. Each design sorts them again, with its boosts."
    draft.set("edges.request", request, reason)
    draft.questions.append(
        "How much attention does each position of the feed get? The replay takes ten, unless edges.attention says"
        " otherwise."
    )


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


def _trial_edges(opened: Opened, table: InputTable, consumer: str, share: float) -> DataFrame:
    """Return the rows of a share of the consumers. Arrays are kept, so that the trial reads them as a design will."""
    if table.is_repeated(consumer):
        table = unnest(opened.as_stored, Named.of([], consumer))
    return table.frame.where(survey.is_sampled(table.id(consumer).column.cast("string"), share))


def draft_settings(
    spark: SparkSession,
    source: Source,
    others: Others,
    name: str,
    as_of: dt.date | None,
    overrides: list[str],
    cache: Cache,
) -> Drafted:
    """Draft the settings from the tables. `overrides` go on top of the guesses, and later guesses build on them."""
    given = build_config({"name": name, "arms": [{"name": "control"}, {"name": "treatment"}]}, overrides, "settings")
    draft = Draft()
    draft.set(
        "name",
        given.name,
        "The groups are drawn from a hash of this name, so give each experiment its own. It cannot change later.",
    )
    progress.stage("Looking at the columns")
    opened, evidence, named = _look(spark, source, given, as_of)
    ids = choose_ids(evidence, named)
    for side, who in zip(SIDES, ("who is shown", "who sees it"), strict=True):
        draft.set(f"edges.{side}", ids[side], f"The member {who}. Seen: {evidence.describe(ids[side])}.")
    table = _with_ids_as_typed(spark, source, opened.table, ids, given.edges, draft)
    window = _draft_window(table, evidence, ids, given, as_of, draft)
    is_placement = given.compensation.method == "placement"
    scores = [
        table.find(arm.score) if arm.score else "" if arm.score_sql or is_placement else None for arm in given.arms
    ]
    numbers = choose_numbers(evidence, ids, scores)

    progress.stage("Looking at the rows")
    is_replayed = not (is_placement or given.edges.undirected or evidence.request_column in ids.values())
    request = evidence.request_column if is_replayed else None
    log = _log(table, ids, window, numbers, request, cache)
    _draft_sides(log, ids, given, draft)
    if "bipartite" not in given.edges.model_fields_set:
        given = given.model_copy(
            update={"edges": given.edges.model_copy(update={"bipartite": draft.settings["edges"]["bipartite"]})}
        )
    last_day = EPOCH + dt.timedelta(days=window.last + 1) if window else None
    if is_placement:
        _draft_placement(draft)
        draft_others(spark, others, log.rows, build_config(draft.settings, overrides, "settings"), draft)
        _with_overrides(draft, overrides)
        return Drafted(draft, last_day, None, log.share, list(table.warnings))
    if "method" not in given.compensation.model_fields_set:
        draft.questions.insert(0, _WHICH_DESIGN)
    _draft_request(log, request, given, draft)
    members = draft_arms(log, given, overrides, draft, cache)
    draft.set("solver.method", "projection", "The faster of the two solvers.")

    progress.stage("Trying the settings")
    config = build_config(draft.settings, overrides, "settings")
    edges = source if log.share == 1 else _trial_edges(opened, table, ids["consumer"], log.share)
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
    draft_others(spark, others, log.rows, config, draft)
    _with_overrides(draft, overrides)
    warnings = [each for each in graph.warnings if log.share == 1 or each.code not in _OF_ALL_IDS]
    return Drafted(draft, last_day, members, log.share, warnings)
