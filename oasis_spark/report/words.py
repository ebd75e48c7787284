"""Results in plain words and small tables, shared by the terminal's summaries, the reports and notebooks."""

import math
from dataclasses import dataclass, field
from typing import Any

from oasis_spark.errors import counted
from oasis_spark.inference.effects import Effect
from oasis_spark.simulation.studies import Row

Json = dict[str, Any]

_COUNTS = {
    "rows_read": "rows read",
    "lines_skipped": "blank, title or comment lines skipped",
    "rows_outside_window": "rows outside the window",
    "rows_outside_arms": "rows of members outside the arms",
    "self_loops": "self-loops left out",
    "rows_merged": "repeated rows merged",
    "member_rows_merged": "repeated rows of --members merged",
    "member_lines_skipped": "lines of --members skipped",
    "members_without_row": "members with no row, counted as 0",
    "feedback_rows_read": "rows of feedback read",
    "feedback_lines_skipped": "lines of feedback skipped",
    "feedback_self_loops": "self-loops in the feedback left out",
}


@dataclass(frozen=True)
class Grid:
    """A table of text. Its first `labels` columns are names, and the others figures."""

    headers: list[str]
    rows: list[list[str]]
    labels: int = 1


@dataclass(frozen=True)
class Summary:
    lines: list[str]  # the answer
    table: Grid
    details: list[str] = field(default_factory=list)
    warnings: list[Json] = field(default_factory=list)


def number(value: float | None, signed: bool = False) -> str:
    """Three significant digits, or all the whole ones."""
    if value is None:
        return "n/a"
    sign = "+" if signed and value else ""
    if value == 0 or not 1e-4 <= abs(value) < 1e12:
        return f"{value:{sign}.3g}"
    return f"{value:{sign},.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def percent(value: float | None, signed: bool = False) -> str:
    if value is None:
        return "n/a"
    return f"{value:{'+' if signed and value else ''},.{2 if 0 < abs(value) < 0.01 else 1}%}"


def p_value(value: float | None) -> str:
    return "n/a" if value is None else "<0.001" if value < 0.001 else f"{value:.3f}"


def interval(row: Effect) -> str:
    return "n/a" if row.ci_low is None else f"{number(row.ci_low, True)} to {number(row.ci_high, True)}"


def direction(row: Effect, confidence: float) -> str:
    """One of "up", "down" and "unclear", after the correction for multiple tests."""
    if row.effect is None or row.p_adjusted is None or row.p_adjusted >= 1 - confidence:
        return "unclear"
    return "up" if row.effect > 0 else "down"


def _input_lines(counts: Json) -> list[str]:
    lines = ["Input: " + "; ".join(f"{counts[key]:,} {text}" for key, text in _COUNTS.items() if counts.get(key)) + "."]
    for arm, count in counts.get("even_consumers", {}).items():
        lines += [
            f'Even probabilities for {counted(count, "consumer")} whose scores are all 0 under arm "{arm}".'
        ] * bool(count)
    return lines


def _group_table(sizes: list[tuple[str, str | None, int]]) -> Grid:
    total = sum(size for _, _, size in sizes)
    return Grid(
        ["Group", "Arm", "Members", "Share"], [[g, arm or "", f"{n:,}", percent(n / total)] for g, arm, n in sizes], 2
    )


def assignment_summary(sizes: list[Any], arms: list[str]) -> Summary:
    ordered = sorted(sizes, key=lambda row: ([*arms, None].index(row[1]), row[0]))
    return Summary([f"Assigned {counted(sum(row[2] for row in sizes), 'member')}."], _group_table(ordered))


def design_summary(manifest: Json) -> Summary:
    """Also takes the partial manifest of a dry run."""
    groups, counts, solver = manifest["groups"], manifest["counts"], manifest["solver"]
    rows = [(group, arm, size) for arm, sizes in groups["arms"].items() for group, size in sizes.items()]
    table = _group_table(rows + [(group, None, groups[group]) for group in ("compensating", "rest")])
    lines = [
        f'Experiment "{manifest["settings"]["name"]}" as of {manifest["as_of"]}: {counts["members"]:,} members and'
        f" {counts['edges']:,} edges."
    ]
    details = _input_lines(counts)
    if unreachable := counts["unreachable_producers"]:
        details.append(
            f"Left as they are: {counted(unreachable, 'measured producer')} off target with no compensating consumer to"
            " steer."
        )
    if "exposure" not in manifest:
        size = f"{counted(solver['variables'], 'variable')} for {counted(solver['producers'], 'producer')}"
        return Summary(
            [*lines, f"The problem has {size}, in {counted(solver['partitions'], 'partition')}."], table, details
        )

    exposure, moves = manifest["exposure"], manifest["moves"]
    if exposure["closed"] is None:
        lines.append("Every measured producer already gets its target exposure, so there is no gap to close.")
    else:
        squared = 1 - solver["objective"] / solver["objective_start"] if solver["objective_start"] else 0.0
        lines.append(
            f"Steering closes {percent(exposure['closed'])} of the measured producers' exposure gap ({percent(squared)}"
            " of its square)."
        )
    if jitter := manifest["settings"]["compensation"].get("jitter"):
        lines.append(f"The gap is to each producer's aim: its target, moved at random by up to {percent(jitter)}.")
    if counts["boosts"]:
        lines.append(
            f"It takes {counted(counts['boosts'], 'boost')}. They move {percent(moves['mean'])} of a compensating"
            f" consumer's ranking on average, and at most {percent(moves['max'])}."
        )
    details.append(
        f"Solver: {solver['method']}, {solver['status'].replace('_', ' ')} after"
        f" {counted(solver['iterations'], 'iteration')} on {counted(solver['variables'], 'variable')} in"
        f" {solver['seconds']:.1f} s. Objective {number(solver['objective_start'])} to {number(solver['objective'])},"
        f" and no design goes below {number(solver['lower_bound'])}."
    )
    if solver["method"] == "osqp" and solver["seconds"] > manifest.get("seconds", math.inf) / 2:
        details.append(
            'The solve took most of this run. solver.method = "projection" solves the same problem much faster.'
        )
    if drift := manifest["drift"]:
        details.append(
            f"Drift since {drift['since']}: edges {percent(counts['edges'] / drift['edges_before'] - 1, True)}, "
            f"{counted(drift['members_joined'], 'member')} joined and {drift['members_left']:,} left, "
            f"and targets moved by {percent(drift['target_change'])}."
        )
    return Summary(lines, table, details, manifest["warnings"])


def _headline_sentence(row: Effect, confidence: float) -> str:
    size = f"{percent(abs(row.lift))}" if row.lift is not None else number(abs(row.effect or 0))
    span = (
        f"{percent(row.lift_low, True)} to {percent(row.lift_high, True)}"
        if row.lift_low is not None
        else interval(row)
    )
    verb = {
        "up": f"raises {row.metric} by {size}",
        "down": f"lowers {row.metric} by {size}",
        "unclear": f"has no clear effect on {row.metric}",
    }
    return f'Arm "{row.arm}" {verb[direction(row, confidence)]} ({confidence * 100:g}% interval: {span}).'


def _effect_cells(row: Effect) -> list[str]:
    fell_back = row.estimator == "dose" and row.method != "dose"
    name = row.estimator + f" (as {row.method})" * fell_back + " *" * row.headline
    figures = number(row.effect, True), interval(row), percent(row.lift, True), p_value(row.p_adjusted)
    return [row.metric, row.arm, name, *figures]


def estimate_summary(effects: list[Effect], diagnostics: Json) -> Summary:
    confidence, headlines = diagnostics["settings"]["confidence"], [row for row in effects if row.headline]
    lines = [_headline_sentence(row, confidence) for row in headlines]
    if len(headlines) > 3:
        lines = []
        for arm in dict.fromkeys(row.arm for row in headlines):
            ways = [direction(row, confidence) for row in headlines if row.arm == arm]
            verbs = {"up": "raises", "down": "lowers", "unclear": "has no clear effect on"}
            found = [f"{verb} {counted(ways.count(way), 'metric')}" for way, verb in verbs.items() if way in ways]
            lines.append(f'Arm "{arm}" {" and ".join(found)}.')
    network = [row for row in effects if row.estimator == "network"]
    if missed := sum(direction(row, confidence) != "unclear" for row in network):
        lines.append(
            "An ordinary A/B test would have "
            + ("got this wrong." if len(network) == 1 else f"got {missed} of these {len(network)} results wrong.")
        )
    rows = [_effect_cells(row) for row in effects if row.headline or row.estimator in ("classic", "network")]
    table = Grid(
        ["Metric", "Arm", "Estimator", "Effect", f"{confidence * 100:g}% interval", "Lift", "Adjusted p"], rows, 3
    )
    runs = diagnostics["runs"]
    details = [
        "* is the headline. classic is what an ordinary A/B test reports, and network is what it misses.",
        f"Read out over {counted(len(runs), 'run')} from {runs[0]['as_of']}.",
        *_input_lines(diagnostics["counts"]),
    ]
    if diagnostics["ignored_columns"]:
        details.append(f"Not numeric, so not metrics: {', '.join(diagnostics['ignored_columns'])}.")
    return Summary(lines, table, details, diagnostics["warnings"])


def simulation_summary(rows: list[Row], warnings: list[Json], confidence: float, wanted: str = "dose") -> Summary:
    present = {row.estimator for row in rows}
    lines = []
    for name in [name for name in ("oasis", "hybrid", "cluster") if "oasis" in present] or [
        wanted if wanted in present else "importance"
    ]:
        mine = [row for row in rows if row.estimator == name]
        worst = min(mine, key=lambda row: row.coverage)
        # Three standard errors, since it is the worst of several.
        holds = worst.coverage >= confidence - max(3 * math.sqrt(confidence * (1 - confidence) / worst.repeats), 0.03)
        span = f"{percent(worst.coverage)} to {percent(max(row.coverage for row in mine))}"
        verdict = "hold in every setting" if holds else f"fail in {worst.setting}"
        lines.append(
            f"The {confidence * 100:g}% intervals of {name} {verdict}: they cover the truth {span} of the time, over"
            f" {counted(worst.repeats, 'repeat')}."
        )
    if min(row.repeats for row in rows) < 100:
        lines.append("With under 100 repeats, that is only a rough guide.")
    cells = [
        [
            row.setting,
            row.estimator,
            number(row.true_effect, True),
            number(row.bias, True),
            number(row.rmse),
            percent(row.coverage),
            number(row.detectable_effect),
        ]
        for row in rows
    ]
    table = Grid(["Setting", "Estimator", "True effect", "Bias", "RMSE", "Coverage", "Detectable"], cells, 2)
    return Summary(lines, table, ["Detectable is the smallest effect that would be found 80% of the time."], warnings)


def profile_summary(profile: Json) -> Summary:
    series = [profile["degrees"]["producer"], profile["degrees"]["consumer"], profile["cluster_sizes"]]
    counts = [{band["from"]: band["count"] for band in bands} for bands in series]
    rows = [
        [f"{low:,}" if low == 1 else f"{low:,} to {2 * low - 1:,}", *(f"{count.get(low, 0):,}" for count in counts)]
        for low in sorted({low for count in counts for low in count})
    ]
    table = Grid(
        [
            "Size",
            "Producers with that many consumers",
            "Consumers with that many producers",
            "Clusters with that many members",
        ],
        rows,
    )
    how = {
        "oasis": "Run oasis design without clusters.",
        "hybrid": "Pass the clusters to oasis design as --members.",
        "cluster": "Pass the clusters to oasis design as --members, with compensation.rate = 0.",
    }
    lines = [f"Recommended design: {profile['recommendation']}. {profile['reason']}", how[profile["recommendation"]]]
    shape = (
        f"{profile['members']:,} members and {profile['edges']:,} edges, in"
        f" {counted(profile['components'], 'component')} and {counted(profile['clusters'], 'cluster')}. The largest"
        f" cluster has {profile['largest_cluster']:,} members, under a cap of {profile['max_cluster_size']:,}."
    )
    return Summary(lines, table, [shape, *_input_lines(profile["counts"])])
