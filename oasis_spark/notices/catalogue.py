"""The warnings: what each means, its cure, and its bearing on a verdict. Names in backticks are code in the manual.

A code that only one of a readout's checks raises is declared in that check's module instead, with `declare`.
After any change, run scripts/write_warnings.py to write the manual's page. If a code goes, say so in CHANGELOG.md.
"""

from dataclasses import dataclass
from enum import Enum


class Bearing(Enum):
    """From the gravest down. Each value is how a report labels the warning."""

    INVALID = "Failed check"
    NO_LAUNCH = "Stops a launch"
    DOUBT = "May bias the result"
    NONE = "Warning"


@dataclass(frozen=True)
class Code:
    name: str
    bearing: Bearing
    meaning: str
    cure: str
    page: str = ""  # of the manual, that says more
    distrust: str = ""  # for a failed check, why no estimator can be trusted, as a clause
    quoted: bool = False  # a verdict's reasons give a doubt's whole message, and not only its code
    topic: "Topic | None" = None  # for a code that is declared elsewhere, the section that it goes in


@dataclass(frozen=True, eq=False)
class Topic:
    """A section of the manual's page."""

    title: str
    introduction: str
    codes: list[Code]


FAILED_CHECKS = Topic(
    "Checks that void the experiment",
    "The verdict is `invalid`, and the readout [gives no total effect](method.md#when-there-is-no-total-effect). Trust"
    " no estimate until you know the cause.",
    [
        Code(
            "group_lacks_rows",
            Bearing.INVALID,
            meaning="One group lost rows that the others have, on some day or throughout.",
            cure="Find the lost rows, and export the table again.",
            page="decisions.md#rows-by-day",
            distrust="a group lost rows that the others have",
        ),
        Code(
            "group_rows_repeated",
            Bearing.INVALID,
            meaning="On some day, rows were loaded twice for some groups and not for the others.",
            cure="Remove the copies, and export the table again.",
            page="decisions.md#rows-by-day",
            distrust="some groups have rows that were loaded twice",
        ),
    ],
)

NO_LAUNCH = Topic(
    "What stops a launch",
    "The verdict is `wait` where it would have been `launch`.",
    [
        Code(
            "stand_in",
            Bearing.NO_LAUNCH,
            meaning="The estimator that the settings ask for could not be fitted, so another took its place.",
            cure="The other warnings say why. If a rehearsal shows that the stand-in is right on your graph, choose it"
            " with `estimate.estimator`.",
            page="decisions.md#what-a-launch-may-rest-on",
        ),
    ],
)

DOUBTS = Topic(
    "What may bias the total effect",
    "The verdict stands, and its reasons tell you to read these first.",
    [
        Code(
            "plan_changed",
            Bearing.DOUBT,
            meaning="The goals, margins, looks or analysis differ from those that the design recorded.",
            cure="Read out with the recorded plan too. A plan that was chosen after seeing results does not keep"
            " its error rate.",
            page="decisions.md#what-a-launch-may-rest-on",
            quoted=True,
        ),
        Code(
            "response_ratio_mismatch",
            Bearing.DOUBT,
            meaning="Some groups have more members with no row of responses than others do.",
            cure="If the table lists only active members, that can be a real effect. Otherwise rows were lost, so"
            " export it again.",
        ),
        Code(
            "last_days_incomplete",
            Bearing.DOUBT,
            meaning="The last days have no rows, or far fewer than the days before. They may still be loading.",
            cure="Read out again once those days have loaded. If the table does not have a row for each day, unset"
            " its `time`.",
            page="decisions.md#rows-by-day",
            quoted=True,
        ),
        Code(
            "stray_rows",
            Bearing.DOUBT,
            meaning="A few rows are dated well after all the others, and were left out.",
            cure="Check the clock that dated them. To count them, set `estimate.last_day`.",
            page="decisions.md#rows-by-day",
        ),
        Code(
            "days_missing",
            Bearing.DOUBT,
            meaning="Some days within the experiment have hardly any rows, in any group.",
            cure="Load those days. Without them, totals are too small and effects are those of the other days.",
            page="decisions.md#rows-by-day",
            quoted=True,
        ),
        Code(
            "rows_repeated",
            Bearing.DOUBT,
            meaning="Some days look loaded twice.",
            cure="Remove the copies. They inflate means and effects, and give those days too much weight.",
            page="decisions.md#rows-by-day",
            quoted=True,
        ),
        Code(
            "rows_outside_period",
            Bearing.DOUBT,
            meaning="A column of dates has rows outside the experiment, and they were counted.",
            cure="If that is when they happened, name the column in `responses.time` or `feedback.time`.",
        ),
        Code(
            "run_after_responses",
            Bearing.DOUBT,
            meaning="A run is dated after the responses end, or after today.",
            cure="Set `estimate.last_day` to the last day of the responses.",
        ),
        Code(
            "events_mixed",
            Bearing.DOUBT,
            meaning="The responses have a row for each event, and different events were added together.",
            cure="For a metric for each event, set `responses.names` to that column and `responses.values` to the"
            " column of amounts.",
            page="settings.md#a-row-for-each-event",
            quoted=True,
        ),
        Code(
            "event_never_seen",
            Bearing.DOUBT,
            meaning="An event in `estimate.metrics` has no row, so it is 0 for everyone.",
            cure="Check its name, and that it is logged.",
            page="settings.md#a-row-for-each-event",
        ),
        Code(
            "empty_cells",
            Bearing.DOUBT,
            meaning="Empty cells were counted as 0.",
            cure='If a value is unknown and not 0, fill it in, or set `estimate.aggregate` to "mean" for that metric.',
        ),
        Code(
            "boolean_summed",
            Bearing.DOUBT,
            meaning="A member has several rows of true and false, so the metric is how many were true.",
            cure='For whether any was, set `estimate.aggregate` to "max" for that metric. Set it to "sum" to keep'
            " the count.",
        ),
        Code(
            "cap_flattens_level",
            Bearing.DOUBT,
            meaning="The cap cuts many of the members in a level of a segment, and so hides the effect on them.",
            cure="Raise or unset `estimate.winsorize` before you read that level.",
            page="decisions.md#caps",
            quoted=True,
        ),
        Code(
            "covariate_varies",
            Bearing.DOUBT,
            meaning="A covariate differs between a member's rows, so they were summed.",
            cure="Pass one value for each member in `--traits`, or set `estimate.aggregate`.",
        ),
        Code(
            "ids_barely_shared",
            Bearing.DOUBT,
            meaning="Two tables, or an edge's two sides, have hardly an id in common.",
            cure="Check that ids are spelt alike, in letter case, padding and prefixes.",
            page="settings.md#ids",
        ),
        Code(
            "files_left_out",
            Bearing.DOUBT,
            meaning="A file or folder that may hold rows was not read.",
            cure="If they hold rows of the table, copy all its files to a plain folder, under plain names.",
            page="settings.md#which-files-are-the-table",
        ),
        Code(
            "columns_differ",
            Bearing.DOUBT,
            meaning="Some files lack a column that others have, so it is empty there.",
            cure="Check that they are all of one table, and that empty means 0.",
        ),
        Code(
            "no_feedback",
            Bearing.DOUBT,
            meaning="There is no table of feedback, so each edge is assumed to deliver strength × p.",
            cure="Pass `--feedback`.",
        ),
        Code(
            "no_feedback_curve",
            Bearing.DOUBT,
            meaning="No feedback fell on an arm's sampled edges, so each is assumed to deliver strength × p.",
            cure="Check the ids in the table of feedback.",
        ),
        Code(
            "new_edges",
            Bearing.DOUBT,
            meaning="Over 10% of the exposure or the feedback is on pairs that the log lacks and no boost covers.",
            cure="Design with `compensation.new_edges = true` and a `compensation.jitter` of 0.3, have the ranker"
            " load `producer_boosts/` too, and pass `--feedback` to the readout.",
            page="method.md#new-edges",
        ),
        Code(
            "pilot_targets",
            Bearing.DOUBT,
            meaning="The scores are a pilot's, and either there is no feedback or the targets were not pooled.",
            cure='Pass `--feedback`, and design with `compensation.targets = "pooled"` and a `compensation.jitter`'
            " of 0.3.",
            page="method.md#pooled-targets",
        ),
        Code(
            "population_after_pilot",
            Bearing.DOUBT,
            meaning="The pilot may have changed who is analysed.",
            cure="Set `estimate.population` to the members from before the pilot, or run `oasis assign` into the"
            " experiment's folder.",
        ),
        Code(
            "shadow_responses_missing",
            Bearing.DOUBT,
            meaning="A shadow group has no responses, so there is no `dose`, `classic` or `network`.",
            cure="Export the shadow members too.",
        ),
        Code(
            "shadow_feedback_missing",
            Bearing.DOUBT,
            meaning="A shadow group has no feedback, so there is no `dose`.",
            cure="Export the shadow members too.",
        ),
        Code(
            "timeline_feedback_undated",
            Bearing.DOUBT,
            meaning="The readouts through earlier days used the whole period's feedback.",
            cure="Set `feedback.time`.",
        ),
    ],
)

PRECISION = Topic(
    "Precision, and how the tables were read",
    "From here on, no warning bears on the verdict.",
    [
        Code(
            "noisy_correction",
            Bearing.NONE,
            meaning="The correction makes the interval over twice as wide. In a rehearsal, the error is over 1.5 times"
            " that of a perfect experiment.",
            cure="To narrow it, raise `compensation.jitter` to 0.3 or more, or give a better `edges.strength`.",
            page="method.md#jitter",
        ),
        Code(
            "no_shadow",
            Bearing.NONE,
            meaning="An arm has under two shadow members, so there is no `classic` or `network`.",
            cure="Give every arm a shadow share.",
        ),
        Code(
            "covariate_not_used",
            Bearing.NONE,
            meaning="The responses omit some members, so their covariates could hide the effect.",
            cure="Pass covariates for every member in `--traits`.",
        ),
        Code(
            "covariate_filled",
            Bearing.NONE,
            meaning="Some members have no value for a covariate. They were given the mean, and marked as filled in.",
            cure="Check that the treatment cannot affect who has a value.",
        ),
        Code(
            "traits_unused",
            Bearing.NONE,
            meaning="No column of `--traits` is used, or a moderator has one value for all producers.",
            cure="Check `estimate.covariates`, `estimate.segments` and `estimate.moderators`, and that `--traits`"
            " has the producers.",
        ),
        Code(
            "side_all_zero",
            Bearing.NONE,
            meaning="In a bipartite graph, a metric is 0 for a whole side, so it is averaged over the other side"
            " alone.",
            cure="Leave a metric's cells empty on the side that does not have it.",
        ),
    ],
)

SEGMENTS = Topic(
    "Segments and the timeline",
    "",
    [
        Code(
            "segment_not_split",
            Bearing.NONE,
            meaning="Fewer than two of a segment's levels are large enough to compare.",
            cure="Use a column with fewer, larger values.",
            page="decisions.md#segments",
        ),
        Code(
            "segment_read_as_text",
            Bearing.NONE,
            meaning="A segment's column has many numbers and some text.",
            cure="To split it at its quartiles, correct or empty the cells of text.",
        ),
        Code(
            "segment_imbalance",
            Bearing.NONE,
            meaning="The groups differ in their shares of a segment's levels, so the report leaves it out.",
            cure="Check that the column dates from before the experiment, and that `--traits` has every member,"
            " active or not.",
        ),
        Code(
            "weak_segments",
            Bearing.NONE,
            meaning="In some levels the boosts barely changed feedback, so those results are less reliable.",
            cure="Use larger groups, or more `compensation.jitter`.",
        ),
        Code(
            "size_after_pilot",
            Bearing.NONE,
            meaning="The pilot may have moved producers between bands of `producer_size`.",
            cure='Give sizes from before the pilot as "producer_size" in `--traits`.',
        ),
        Code(
            "timeline_gap",
            Bearing.NONE,
            meaning="By the end of some run a measured group had no row, so that day has no readout.",
            cure="Date each row by the day on which it happened.",
        ),
    ],
)

IMPORTANCE = Topic(
    "The importance estimator",
    "These matter only if `importance` gives the total effect. Otherwise the report folds them away.",
    [],
)

DESIGN = Topic(
    "From design",
    "`design` also raises `new_edges` and the warnings about files and ids above. `assign` and `profile` write"
    " theirs to the log.",
    [
        Code(
            "iteration_limit",
            Bearing.NONE,
            meaning="The solver stopped early. The design is safe to serve, but may not be the best.",
            cure="Raise `solver.max_iterations`.",
        ),
        Code(
            "gap_open",
            Bearing.NONE,
            meaning="The boosts bring producers under a quarter of the way to their target exposure.",
            cure="Enlarge the compensation pool or widen the risk bounds.",
        ),
        Code(
            "scores_track_boosts",
            Bearing.NONE,
            meaning="The control's scores rose and fell with the last run's boosts, as if logged after boosting.",
            cure="Log the models' own scores, from before any boost.",
        ),
        Code(
            "replacing_past_run",
            Bearing.NONE,
            meaning="`--overwrite` is about to replace the run of a day that has passed. It shows in the log only.",
            cure="To change what is served, design for today. For a retry, pass `--skip-existing`.",
        ),
        Code(
            "run_published_late",
            Bearing.NONE,
            meaning="A run was published after its date, so it counts only for the days on which it could be served.",
            cure="Design only for today or a later day.",
            page="operations.md#late-and-replaced-runs",
        ),
        Code(
            "id_spellings",
            Bearing.NONE,
            meaning="Some ids differ only in letter case, padding or a final .0.",
            cure="If they are the same members, spell them as the ranker does.",
        ),
        Code(
            "cluster_named_like_member",
            Bearing.NONE,
            meaning="A member in no cluster has a cluster's name, and so goes with it.",
            cure="In a new experiment, give clusters names that no member has, such as c7.",
        ),
    ],
)

LOG = Topic(
    "A log that does not fit the method",
    "`design`, its dry run and `simulate` raise these. The run is still published, so read them before you serve it.",
    [
        Code(
            "arms_identical",
            Bearing.NONE,
            meaning="Two arms give every consumer the same probabilities, to within a thousandth of its attention.",
            cure="Unless this is an A/A test, check that each arm names its own ranker's scores. If one column holds"
            ' the score of whichever ranker served the row, set `compensation.targets = "pooled"`.',
        ),
        Code(
            "scores_look_like_positions",
            Bearing.NONE,
            meaning="An arm's scores are whole numbers that count up for each consumer, or are named like a rank.",
            cure="Log the ranker's own scores. Failing that, turn positions into attention with a `score_sql` such as"
            " `1 / (1 + position)`.",
            page="own-tables.md#a-log-that-does-not-fit",
        ),
        Code(
            "scores_look_like_logits",
            Bearing.NONE,
            meaning="An arm's scores are named like logits. None is negative, or they would have been refused.",
            cure="If they are logits, give the arm a `score_sql` that takes `exp` of them, and have the ranker apply"
            " its factors to that.",
            page="own-tables.md#a-log-that-does-not-fit",
        ),
        Code(
            "pilot_gaps_filled",
            Bearing.NONE,
            meaning="Many consumers' scores are all 0 under an arm, as if it had never scored them.",
            cure='After a pilot, set `compensation.targets = "pooled"`, with the name and shares or the `--members`'
            " that the pilot served.",
            page="own-tables.md#a-log-that-does-not-fit",
        ),
        Code(
            "window_days_missing",
            Bearing.NONE,
            meaning="Some days of the window have no rows, or under a twentieth of an ordinary day's.",
            cure="Load those days, or check `--as-of` and `edges.window_days`. Pairs that only those days had will"
            " count as new.",
        ),
        Code(
            "ids_overlap_by_chance",
            Bearing.NONE,
            meaning="Producers and consumers share ids, and yet seem to be numbered by two different tables.",
            cure="If producer 7 and consumer 7 are different members, set `edges.bipartite = true` in a new"
            " experiment.",
        ),
    ],
)

CHECK = Topic(
    "From check",
    "The [mistakes that it names](serving.md#checking-the-ranker) are errors, and not warnings.",
    [
        Code(
            "check_incomplete",
            Bearing.NONE,
            meaning="The sample has no row that tests one part of the design, such as a boosted pair.",
            cure="Log a larger sample, drawn from all consumers and all their candidates.",
        ),
    ],
)

SIMULATE = Topic(
    "From simulate",
    "",
    [
        Code(
            "sampled_graph",
            Bearing.NONE,
            meaning="The rehearsal used a sample of the consumers, or planning used a sample of the members and"
            " scaled its results.",
            cure="To use more, raise `simulate.max_edges`.",
        ),
        Code(
            "false_alarms",
            Bearing.NONE,
            meaning="A/A tests on a real metric found an effect too often.",
            cure="Cap it with `estimate.winsorize`, or give the arms equal and larger shares.",
        ),
        Code(
            "impossible_lift",
            Bearing.NONE,
            meaning="A wanted lift would take a metric past the most that it can be, so no shares are planned for it.",
            cure="Choose smaller `simulate.lifts`.",
            page="decisions.md#planning-from-real-metrics",
        ),
    ],
)

TOPICS = [FAILED_CHECKS, NO_LAUNCH, DOUBTS, PRECISION, SEGMENTS, IMPORTANCE, LOG, DESIGN, CHECK, SIMULATE]
CODES = {code.name: code for topic in TOPICS for code in topic.codes}


def declare(*codes: Code) -> list[Code]:
    """Makes a check's own codes known."""
    for code in codes:
        if code.name in CODES:
            raise ValueError(f'The warning "{code.name}" is declared twice.')
        CODES[code.name] = code
    return list(codes)
