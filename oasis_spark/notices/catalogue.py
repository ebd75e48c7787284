"""Every finding's code: what it means, its cure, and what is done about it. Names in backticks are code in the manual.

A code gets the first of these that can be done: put the fault right, refuse the input, or withhold the total effect.
It is only noted if it cannot make a number or a verdict wrong.

A code that only one of a readout's checks raises is declared in that check's module instead.
After any change, run scripts/write_warnings.py to write the manual's page. If a code goes, say so in CHANGELOG.md.
"""

from dataclasses import dataclass
from enum import Enum, auto


class Action(Enum):
    """What is done about a finding, from the gravest down."""

    REFUSE = auto()
    WITHHOLD = auto()  # the verdict is `invalid`
    WAIT = auto()  # the same, but more data will cure it, so the verdict is `wait`
    DIRECT_ONLY = auto()  # the same, but the effect is a true part of the total, which may still decide
    CORRECT = auto()
    NOTE = auto()


@dataclass(frozen=True)
class Code:
    name: str
    action: Action
    meaning: str
    cure: str
    page: str = ""  # of the manual, that says more
    of_producers: bool = False  # it spares the metrics that only consumers have
    of_means: bool = False  # it spares the percentiles


CODES: dict[str, Code] = {}


def declare(*codes: Code) -> list[Code]:
    """Make these codes known."""
    for code in codes:
        if code.name in CODES:
            raise ValueError(f'The warning "{code.name}" is declared twice.')
        CODES[code.name] = code
    return list(codes)


# Input that is refused.
declare(
    Code(
        "arms_identical",
        Action.REFUSE,
        meaning="Two arms give every consumer the same probabilities, to within a thousandth of its attention.",
        cure="Unless this is an A/A test, or the treatment only favours newcomers, check that each arm names its own"
        " ranker's scores. If one column holds the score of whichever ranker served the row, set"
        ' `compensation.targets = "pooled"`.',
    ),
    Code(
        "percentile_not_valid",
        Action.REFUSE,
        meaning="The design cannot show what a launch would do to a percentile. If this is accepted, the readout goes"
        " on without that metric.",
        cure="Take it out of `estimate.percentiles`. To see who gains, use `estimate.segments`.",
        page="life.md#percentiles",
    ),
    Code(
        "arm_without_score",
        Action.REFUSE,
        meaning="One arm names no score, so all of its rows would score 1, while another arm has real scores.",
        cure='Give the arm a `score`. If it really ranks all items alike, give it `score_sql = "1"`.',
        page="own-tables.md#a-log-that-does-not-fit",
    ),
    Code(
        "scores_look_like_positions",
        Action.REFUSE,
        meaning="An arm's scores are whole numbers that count up for each consumer, or are named like a rank.",
        cure="Log the ranker's own scores. Failing that, turn positions into attention with a `score_sql` such as"
        " `1 / (1 + position)`.",
        page="own-tables.md#a-log-that-does-not-fit",
    ),
    Code(
        "scores_look_like_logits",
        Action.REFUSE,
        meaning="An arm's scores are named like logits. None is negative, or they would have been refused.",
        cure="If they are logits, give the arm a `score_sql` that takes `exp` of them, and have the ranker apply"
        " its factors to that.",
        page="own-tables.md#a-log-that-does-not-fit",
    ),
    Code(
        "pilot_gaps_filled",
        Action.REFUSE,
        meaning="Many consumers' scores are all 0 under an arm, as if it had never scored them.",
        cure='After a pilot, set `compensation.targets = "pooled"`, with the name and shares or the `--members`'
        " that the pilot served.",
        page="own-tables.md#a-log-that-does-not-fit",
    ),
    Code(
        "scores_track_boosts",
        Action.REFUSE,
        meaning="The control's scores rose and fell with the last run's boosts, as if logged after boosting.",
        cure="Log the models' own scores, from before any boost.",
    ),
    Code(
        "window_days_missing",
        Action.REFUSE,
        meaning="Some days of the window have no rows, or under a twentieth of an ordinary day's.",
        cure="Load those days, or check `--as-of` and `edges.window_days`. Until then, the last run stays in force.",
    ),
    Code(
        "too_few_edges",
        Action.REFUSE,
        meaning="The log has under half as many edges as the last run's.",
        cure="Check that the log is whole, or lower `guardrails.min_edge_ratio`. Until then, the last run stays in"
        " force.",
    ),
    Code(
        "placeholder_ids",
        Action.REFUSE,
        meaning='An id such as "undefined" or "None" has many of the log\'s edges.',
        cure="Find the rows' real ids, or leave those rows out.",
        page="settings.md#ids",
    ),
    Code(
        "id_spellings",
        Action.REFUSE,
        meaning="Some ids differ only in letter case, padding or a final .0.",
        cure="If they are the same members, spell them as the ranker does.",
    ),
    Code(
        "ids_overlap_by_chance",
        Action.REFUSE,
        meaning="Producers and consumers share ids, and yet seem to be numbered by two different tables.",
        cure="If producer 7 and consumer 7 are different members, set `edges.bipartite = true` in a new experiment.",
    ),
    Code(
        "ids_barely_shared",
        Action.REFUSE,
        meaning="Two tables, or an edge's two sides, have hardly an id in common.",
        cure="Check that ids are spelt alike, in letter case, padding and prefixes.",
        page="settings.md#ids",
    ),
    Code(
        "files_left_out",
        Action.REFUSE,
        meaning="A file or folder that may hold rows would not be read. Files that the folder's own markers show to"
        " be uncommitted are simply left out.",
        cure="If they hold rows of the table, copy all its files to a plain folder, under plain names.",
        page="settings.md#which-files-are-the-table",
    ),
    Code(
        "events_mixed",
        Action.REFUSE,
        meaning="The responses have a row for each event, so different events would be added together.",
        cure="For a metric for each event, set `responses.names` to that column and `responses.values` to the"
        " column of amounts.",
        page="settings.md#a-row-for-each-event",
    ),
    Code(
        "boolean_summed",
        Action.REFUSE,
        meaning="A member has several rows of true and false, and nothing says how they combine.",
        cure='For whether any was true, set `estimate.aggregate` to "max" for that metric. For how many were, set'
        ' it to "sum".',
    ),
)

# Findings that withhold the total effect.
declare(
    Code(
        "no_feedback",
        Action.WITHHOLD,
        meaning="There is no table of feedback, so each edge must be assumed to deliver strength × p. A feed that"
        " sorts its items breaks that assumption.",
        cure="Pass `--feedback`.",
        page="guide.md#1-what-to-log",
    ),
    Code(
        "new_edges_unseen",
        Action.WITHHOLD,
        meaning="Over 10% of the exposure is on pairs that the log lacks, and there is no table of feedback to show"
        " it.",
        cure="Pass `--feedback`.",
        page="method.md#new-edges",
        of_producers=True,
    ),
    Code(
        "no_feedback_curve",
        Action.WITHHOLD,
        meaning="No feedback fell on an arm's sampled edges, so each is assumed to deliver strength × p.",
        cure="Check the ids in the table of feedback.",
        of_producers=True,
    ),
    Code(
        "feedback_ignored",
        Action.WITHHOLD,
        meaning="The table of feedback has other columns of amounts, and the settings do not say which kinds"
        " producers may answer to.",
        cure="List every such kind in `feedback.values`.",
        page="producers.md#several-kinds-of-feedback",
        of_producers=True,
    ),
    Code(
        "pilot_targets",
        Action.WITHHOLD,
        meaning="The scores are a pilot's, and either there is no feedback or the targets were not pooled.",
        cure='Pass `--feedback`, and design with `compensation.targets = "pooled"` and a `compensation.jitter` of 0.3.',
        page="method.md#pooled-targets",
        of_producers=True,
    ),
    Code(
        "no_moderator",
        Action.WITHHOLD,
        meaning="The scores are a pilot's, and no moderator says whom the new ranker favours. If it favours the"
        " producers who respond most, the whole effect can be missed, and no check can tell.",
        cure="Pass the ranker's own prediction in `--traits`, and name it in `estimate.moderators`.",
        page="producers.md#producers-differ",
        of_producers=True,
    ),
    Code(
        "population_after_pilot",
        Action.WITHHOLD,
        meaning="The pilot may have changed who is analysed.",
        cure="Set `estimate.population` to the members from before the pilot, or run `oasis assign` into the"
        " experiment's folder.",
    ),
    Code(
        "ranker_changed",
        Action.WITHHOLD,
        meaning="An arm's `version` changed, or it came to favour other producers. Two treatments are never averaged:"
        " where the day is known and the tables are dated, the readout simply begins on it.",
        cure="To read out the earlier ranker, set `estimate.last_day`. If the change does not matter, accept this"
        " finding, and all the days are read out together.",
        page="life.md#a-ranker-that-changes",
    ),
    Code(
        "served_wrongly",
        Action.WITHHOLD,
        meaning="The ranker's log disagrees with the design.",
        cure="Run `oasis check` on that log, and mend the ranker. Then set `estimate.first_day` to the first day on"
        " which it was right.",
        page="life.md#days-that-were-not-served",
    ),
    Code(
        "check_incomplete",
        Action.WITHHOLD,
        meaning="The ranker's log has no row that tests one part of the design, such as a boosted pair, so `check` does"
        " not pass.",
        cure="Log a larger sample, drawn from all consumers and all their candidates, up to the present.",
        page="serving.md#checking-the-ranker",
    ),
    Code(
        "days_not_separable",
        Action.WITHHOLD,
        meaning="Some of the experiment's days must be left out or read by themselves, and a table has no time.",
        cure="Give each row its day. Or export only days that were served alike, and name them in"
        " `estimate.first_day` and `estimate.last_day`.",
        page="life.md",
    ),
    Code(
        "plan_changed",
        Action.WITHHOLD,
        meaning="The goals, margins, looks or analysis differ from those that the design recorded.",
        cure="Read out with the recorded plan too. A plan that was chosen after seeing results does not keep its"
        " error rate.",
        page="decisions.md#what-a-launch-may-rest-on",
    ),
    Code(
        "rows_left_out_unequally",
        Action.WITHHOLD,
        meaning="Rows or members were left out more often in one group than in the others.",
        cure="Find why that group's rows differ, and export the table again.",
        page="decisions.md#the-ledger-of-rows",
    ),
    Code(
        "rows_without_time",
        Action.WITHHOLD,
        meaning="Over a tenth of a table's rows have no time, or a placeholder such as 0001-01-01.",
        cure="Fill in their times. If all the rows are the experiment's, set the table's `time` to \"\".",
        page="decisions.md#the-ledger-of-rows",
    ),
    Code(
        "unknown_ids",
        Action.WITHHOLD,
        meaning="Many rows belong to nobody whom the design knows, or spell a member's id in another way.",
        cure="Export the rows under the ids that the ranker hashes. If these are real members, pass them to"
        " `design` in `--members`, or set `estimate.newcomers`.",
        page="decisions.md#the-ledger-of-rows",
    ),
    Code(
        "group_lacks_rows",
        Action.WITHHOLD,
        meaning="One group lost rows that the others have, on some day or throughout.",
        cure="Find the lost rows, and export the table again.",
        page="decisions.md#rows-by-day",
    ),
    Code(
        "group_rows_repeated",
        Action.WITHHOLD,
        meaning="Rows are repeated more often in some groups than in the others.",
        cure="Remove the copies, and export the table again.",
        page="decisions.md#rows-by-day",
    ),
    Code(
        "rows_repeated",
        Action.WITHHOLD,
        meaning="Some days look loaded twice.",
        cure="Remove the copies. They inflate means and effects, and give those days too much weight.",
        page="decisions.md#rows-by-day",
    ),
    Code(
        "days_missing",
        Action.WITHHOLD,
        meaning="Some days within the experiment have hardly any rows, in any group.",
        cure="Load those days. Without them, totals are too small and effects are those of the other days.",
        page="decisions.md#rows-by-day",
    ),
    Code(
        "empty_cells",
        Action.WITHHOLD,
        meaning="Empty cells count as 0. This withholds only if the groups have unequal shares of them, and activity"
        " does not explain that.",
        cure='If a value is unknown and not 0, fill it in, or set `estimate.aggregate` to "mean" for that metric.',
        page="decisions.md#the-ledger-of-rows",
    ),
    Code(
        "running_total",
        Action.WITHHOLD,
        meaning="A column never falls from one day to the next, so it seems to hold the total so far, and it was"
        " summed.",
        cure="Export each day's own amount. If the total began with the experiment, set `estimate.aggregate` to"
        ' "max" instead.',
        page="decisions.md#the-ledger-of-rows",
    ),
    Code(
        "mixed_scales",
        Action.WITHHOLD,
        meaning="A metric's values are at least 20 times larger for one value of a text column, as with several"
        " currencies.",
        cure="Convert the values to one unit, or give each its own column.",
        page="decisions.md#the-ledger-of-rows",
    ),
    Code(
        "few_consumers_decide",
        Action.WITHHOLD,
        meaning="A few consumers, who are unlike all the others, gave over a quarter of the feedback.",
        cure="If they are bots, leave their rows out of the feedback.",
        page="decisions.md#outliers",
        of_producers=True,
    ),
    Code(
        "run_after_responses",
        Action.WITHHOLD,
        meaning="A run is dated after the responses end, or after today. If the responses have a time, the run is"
        " simply left out.",
        cure="Set `estimate.last_day` to the last day of the responses.",
    ),
    Code(
        "shadow_responses_missing",
        Action.WITHHOLD,
        meaning="A shadow group has no responses, so there is no `dose`, `classic` or `network`.",
        cure="Export the shadow members too.",
    ),
    Code(
        "shadow_feedback_missing",
        Action.WITHHOLD,
        meaning="A shadow group has no feedback, so there is no `dose`.",
        cure="Export the shadow members too.",
    ),
)

# Findings that withhold it until there are more data.
declare(
    Code(
        "last_days_incomplete",
        Action.WAIT,
        meaning="The last days have no rows, or far fewer than the days before. Unless `estimate.last_day` asks for"
        " those days, the readout simply ends before them.",
        cure="Read out again once those days have loaded. If the table does not have rows for each day, set its"
        ' `time` to "".',
        page="decisions.md#rows-by-day",
    ),
    Code(
        "supply_changes",
        Action.DIRECT_ONLY,
        meaning="A launch would clearly change what producers supply, so the effect on consumers is only the"
        " direct one.",
        cure="To learn the rest, keep a holdout after the launch.",
        page="producers.md#producers-answer-back",
    ),
    Code(
        "stand_in",
        Action.WAIT,
        meaning="The estimator that the settings ask for could not be fitted, so another took its place.",
        cure="The other warnings say why. If a rehearsal shows that the stand-in is right on your graph, accept them"
        " and this one.",
        page="decisions.md#what-a-launch-may-rest-on",
    ),
    Code(
        "event_never_seen",
        Action.WAIT,
        meaning="An event in `estimate.metrics` has no row, so it is 0 for everyone.",
        cure="Check its name, and that it is logged.",
        page="settings.md#a-row-for-each-event",
    ),
    Code(
        "timeline_feedback_undated",
        Action.WAIT,
        meaning="The feedback has no time, so a readout through an earlier day would use later feedback. The"
        " timeline's earlier points are not marked as total effects. This withholds only if the verdict rests"
        " on such a day.",
        cure="Export the feedback with a column of dates.",
        of_producers=True,
    ),
)

# What was put right.
declare(
    Code(
        "rows_outside_period",
        Action.CORRECT,
        meaning="A table's one column of dates was taken for its time, and rows outside the experiment were left out.",
        cure='If that column is not when the rows happened, set the table\'s `time` to "".',
        page="settings.md#which-rows-count",
    ),
    Code(
        "stray_rows",
        Action.CORRECT,
        meaning="A few rows are dated well after all the others, and were left out.",
        cure="Check the clock that dated them. To count them, set `estimate.last_day`.",
        page="decisions.md#rows-by-day",
    ),
    Code(
        "copies_left_out",
        Action.CORRECT,
        meaning="Some rows were copies of others, down to the id of their event. Each was counted once.",
        cure="Look for retries in the pipeline that loads the table.",
        page="decisions.md#the-ledger-of-rows",
    ),
    Code(
        "newcomers_counted",
        Action.CORRECT,
        meaning="The tables have members whom the first run did not know, and they were counted.",
        cure="To read out the known members alone, set `estimate.newcomers = false`.",
        page="producers.md#newcomers",
    ),
    Code(
        "response_ratio_mismatch",
        Action.CORRECT,
        meaning="Some groups have more members with no row of responses than others do. The table seems to list only"
        " active members, so those count as 0.",
        cure="If it is meant to list everyone, export it again.",
    ),
    Code(
        "columns_differ",
        Action.CORRECT,
        meaning="Some files lack a column that others have, so it is empty there.",
        cure="Check that they are all of one table, and that empty means 0.",
    ),
    Code(
        "side_all_zero",
        Action.CORRECT,
        meaning="In a bipartite graph, a metric is 0 for a whole side, so it is averaged over the other side alone.",
        cure="Leave a metric's cells empty on the side that does not have it.",
    ),
    Code(
        "experiment_ended",
        Action.CORRECT,
        meaning="The experiment was stopped or reached its end, so the readout ends on its last whole day.",
        cure="A table that has no time must hold no later day.",
        page="life.md#stop-it",
    ),
    Code(
        "traffic_changed",
        Action.CORRECT,
        meaning="The experiment's traffic changed, so each step was read out by itself and the results were combined.",
        cure="To read out one step alone, set `estimate.first_day` and `estimate.last_day`.",
        page="life.md#ramp-it",
    ),
    Code(
        "step_left_out",
        Action.CORRECT,
        meaning="A lesser step of traffic gives no total effect by itself, so the result rests on the other steps.",
        cure="To see why, read that step out alone, with `estimate.first_day` and `estimate.last_day`.",
        page="life.md#ramp-it",
    ),
    Code(
        "days_not_served",
        Action.CORRECT,
        meaning="The ranker's log shows days on which the design was not served, and they were left out.",
        cure="Run `oasis check` on that log, to see what went wrong.",
        page="life.md#days-that-were-not-served",
    ),
    Code(
        "run_published_late",
        Action.CORRECT,
        meaning="A run was published after its date, so it counts only for the days on which it could be served.",
        cure="Design only for today or a later day.",
        page="operations.md#late-and-replaced-runs",
    ),
    Code(
        "covariate_varies",
        Action.CORRECT,
        meaning="A covariate differs between a member's rows, so it may be an outcome. It was not used.",
        cure="Pass one value for each member in `--traits`, or set `estimate.aggregate`.",
    ),
    Code(
        "covariate_not_used",
        Action.CORRECT,
        meaning="The responses omit some members, so their covariates could hide the effect. They were not used.",
        cure="Pass covariates for every member in `--traits`.",
    ),
    Code(
        "covariate_filled",
        Action.CORRECT,
        meaning="Some members have no value for a covariate. They were given the mean, and marked as filled in.",
        cure="Check that the treatment cannot affect who has a value.",
    ),
    Code(
        "cap_flattens_level",
        Action.CORRECT,
        meaning="The cap cuts many of the members in a level of a segment, and so hides the effect on them. That"
        " level gets no total effect.",
        cure="Raise or unset `estimate.winsorize` before you read that level.",
        page="decisions.md#caps",
    ),
    Code(
        "segment_imbalance",
        Action.CORRECT,
        meaning="The groups differ in their shares of a segment's levels, so those levels get no total effect.",
        cure="Check that the column dates from before the experiment, and that `--traits` has every member, active"
        " or not.",
    ),
    Code(
        "weak_segments",
        Action.CORRECT,
        meaning="In some levels the boosts barely changed feedback, so those levels get no total effect.",
        cure="Use larger groups, or more `compensation.jitter`.",
    ),
    Code(
        "size_after_pilot",
        Action.CORRECT,
        meaning="The pilot may have moved producers between bands of `producer_size`, so those bands get no total"
        " effect.",
        cure='Give sizes from before the pilot as "producer_size" in `--traits`.',
    ),
)

# What cannot make a number or a verdict wrong.
declare(
    Code(
        "noisy_correction",
        Action.NOTE,
        meaning="The correction makes the interval over twice as wide. In a rehearsal, the error is over 1.5 times"
        " that of a perfect experiment.",
        cure="To narrow it, raise `compensation.jitter` to 0.3 or more, or give a better `edges.strength`.",
        page="method.md#jitter",
    ),
    Code(
        "new_edges",
        Action.NOTE,
        meaning="Over 10% of the exposure or the feedback is on pairs that the log lacks and no boost covers. The"
        " correction allows for that, with a wider interval.",
        cure="Design with `compensation.new_edges = true` and a `compensation.jitter` of 0.3, have the ranker load"
        " `producer_boosts/` too, and pass `--feedback` to the readout.",
        page="method.md#new-edges",
    ),
    Code(
        "feedback_not_listed",
        Action.NOTE,
        meaning="The table of feedback has columns of amounts that `feedback.values` chooses to leave out.",
        cure="If producers may answer to them, list them too.",
        page="producers.md#several-kinds-of-feedback",
    ),
    Code(
        "no_shadow",
        Action.NOTE,
        meaning="An arm has under two shadow members, so there is no `classic` or `network`.",
        cure="Give every arm a shadow share.",
    ),
    Code(
        "traits_unused",
        Action.NOTE,
        meaning="No column of `--traits` is used, or a moderator has one value for all producers.",
        cure="Check `estimate.covariates`, `estimate.segments` and `estimate.moderators`, and that `--traits` has"
        " the producers.",
    ),
    Code(
        "segment_not_split",
        Action.NOTE,
        meaning="Fewer than two of a segment's levels are large enough to compare.",
        cure="Use a column with fewer, larger values.",
        page="decisions.md#segments",
    ),
    Code(
        "segment_read_as_text",
        Action.NOTE,
        meaning="A segment's column has many numbers and some text.",
        cure="To split it at its quartiles, correct or empty the cells of text.",
    ),
    Code(
        "served_days_unseen",
        Action.NOTE,
        meaning="The ranker's log has too few rows on some days. Each is taken to have been served as the day before.",
        cure="Pass a sample of every day's log as `--served`.",
        page="life.md#days-that-were-not-served",
    ),
    Code(
        "timeline_gap",
        Action.NOTE,
        meaning="By the end of some run a measured group had no row, so that day has no readout.",
        cure="Date each row by the day on which it happened.",
    ),
    Code(
        "iteration_limit",
        Action.NOTE,
        meaning="The solver stopped early. The design is safe to serve, but may not be the best.",
        cure="Raise `solver.max_iterations`.",
    ),
    Code(
        "gap_open",
        Action.NOTE,
        meaning="The boosts bring producers under a quarter of the way to their target exposure.",
        cure="Enlarge the compensation pool or widen the risk bounds.",
    ),
    Code(
        "replay_without_returns",
        Action.NOTE,
        meaning="Hardly any consumer has two requests in the log, so the replay takes every logged pair to come back.",
        cure="Log all the requests of the window, and check that `edges.request` tells them apart.",
        page="method.md#the-replay",
    ),
    Code(
        "replacing_past_run",
        Action.NOTE,
        meaning="`--overwrite` is about to replace the run of a day that has passed. It shows in the log only.",
        cure="To change what is served, design for today. For a retry, pass `--skip-existing`.",
    ),
    Code(
        "cluster_named_like_member",
        Action.NOTE,
        meaning="A member in no cluster has a cluster's name, and so goes with it.",
        cure="In a new experiment, give clusters names that no member has, such as c7.",
    ),
    Code(
        "sampled_graph",
        Action.NOTE,
        meaning="The rehearsal used a sample of the consumers, or planning used a sample of the members and scaled"
        " its results.",
        cure="To use more, raise `simulate.max_edges`.",
    ),
    Code(
        "false_alarms",
        Action.NOTE,
        meaning="A/A tests on a real metric found an effect too often.",
        cure="Cap it with `estimate.winsorize`, or give the arms equal and larger shares.",
    ),
    Code(
        "impossible_lift",
        Action.NOTE,
        meaning="A wanted lift would take a metric past the most that it can be, so no shares are planned for it.",
        cure="Choose smaller `simulate.lifts`.",
        page="decisions.md#planning-from-real-metrics",
    ),
)
