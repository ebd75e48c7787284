"""The summary and the report of a run of boosts."""

import numpy as np

from oasis_spark.boosts.manifest import BoostManifest, ProblemManifest, Replay
from oasis_spark.common.words import number, percent
from oasis_spark.errors import counted
from oasis_spark.report.reporter import groups_of
from oasis_spark.report.text import MOST_CHARTS, Summary, TextTable, input_lines, render


def _replay_lines(replay: Replay, boosts: int, jitter: float) -> list[str]:
    lines = ["A pilot's log cannot show how far measured producers will be from their attention at launch."]
    if replay.miss is not None:
        lines = [
            "Without boosts, measured producers would miss the attention of a launch by"
            f" {percent(replay.miss_unsteered)} on average. With them, they will miss it by about"
            f" {percent(replay.miss)}."
        ]
        if jitter:
            lines.append(f"That includes a random change of up to {percent(jitter)}, to show what exposure does.")
    return [
        *lines,
        f"It takes {counted(boosts, 'boost')}. They will move about {percent(replay.moved)} of the pool's attention.",
        f"Those figures are from sorting {counted(replay.requests, 'logged request')}, with {replay.candidates:,.0f}"
        " candidates on average.",
    ]


def _score_lines(manifest: BoostManifest) -> list[str]:
    exposure, moves = manifest.exposure, manifest.moves
    if exposure.closed is None:
        lines = ["Every measured producer already has its target share of the scores, so there is no gap to close."]
    else:
        before, after = (percent(miss / (exposure.target or 1)) for miss in (exposure.miss_before, exposure.miss_after))
        lines = [
            f"Without boosts, measured producers would miss their target share of the scores by {before} on average."
            f" With them, they miss it by {after}."
        ]
    if jitter := manifest.config.compensation.jitter:
        lines.append(f"Each target includes a random change of up to {percent(jitter)}, to show what exposure does.")
    if boosts := manifest.counts.boosts:
        lines += [
            f"It takes {counted(boosts, 'boost')}. They move {percent(moves.mean)} of a compensating consumer's scores"
            f" on average, and at most {percent(moves.max)}.",
            "Those are shares of scores, which a feed that sorts can magnify. To replay the log, set edges.request.",
        ]
    return lines


def _steering_lines(manifest: BoostManifest) -> list[str]:
    """Say what the boosts achieve, and what they cost."""
    config, replay = manifest.config, manifest.replay
    lines = (
        _replay_lines(replay, manifest.counts.boosts, config.compensation.jitter) if replay else _score_lines(manifest)
    )
    if config.compensation.new_edges:
        low, high = config.risk.new_edge_bounds
        lines.append(
            f"For pairs that the log lacks, {counted(manifest.counts.producer_boosts, 'producer')} each have one boost,"
            f" between {low:g} and {high:g}."
        )
    return lines


def design_summary(manifest: ProblemManifest) -> Summary:
    counts, solver, table = manifest.counts, manifest.solver, groups_of(manifest)
    lines = [
        f'Experiment "{manifest.config.name}" as of {manifest.as_of}: {counts.members:,} members and'
        f" {counts.edges:,} edges."
    ]
    if found := manifest.new_edges:
        later, earlier = (
            ("the log's last days", "its earlier days") if found.source == "log" else ("this run", "the last run")
        )
        lines.append(f"New edges: {percent(found.share)} of the exposure in {later} is on pairs that {earlier} lacked.")
    details = input_lines(counts.to_dict())
    if unreachable := counts.unreachable_producers:
        details.append(
            f"The boosts cannot help {counted(unreachable, 'measured producer')}, whose logged audience has no"
            " compensating consumer."
        )
    if not isinstance(manifest, BoostManifest):
        size = f"{counted(solver.variables, 'variable')} for {counted(solver.producers, 'producer')}"
        return Summary(
            [*lines, f"The problem has {size}, in {counted(solver.partitions, 'partition')}."],
            table,
            details,
            manifest.warnings,
        )

    solver = manifest.solver
    lines += _steering_lines(manifest)
    details.append(
        f"Solver: {solver.method}, {solver.status.replace('_', ' ')} after"
        f" {counted(solver.iterations, 'iteration')} on {counted(solver.variables, 'variable')} in"
        f" {solver.seconds:.1f} s. The sum of squared misses fell from {number(solver.objective_start)} to"
        f" {number(solver.objective)}, and no design can go below {number(solver.lower_bound)}."
    )
    if solver.method == "osqp" and manifest.seconds and solver.seconds > manifest.seconds / 2:
        details.append(
            'The solve took most of this run. solver.method = "projection" solves the same problem much faster.'
        )
    if drift := manifest.drift:
        details.append(
            f"Drift since {drift.since}: edges {percent(counts.edges / drift.edges_before - 1, True)}, "
            f"{counted(drift.members_joined, 'member')} joined and {drift.members_left:,} left, "
            f"and targets moved by {percent(drift.target_change)}."
        )
    return Summary(lines, table, details, manifest.warnings)


def _bounds(manifest: BoostManifest) -> tuple[TextTable, str]:
    moves, risk = manifest.moves, manifest.config.risk.model_dump()
    edges, consumers = max(manifest.solver.variables, 1), max(moves.consumers, 1)
    meanings = {
        "r_min": ("How far a measured producer may be turned down", edges, "of steered edges", "Lowering"),
        "r_max": ("How far a measured producer may be turned up", edges, "of steered edges", "Raising"),
        "s_min": ("How far everyone else may be turned down", consumers, "of consumers", "Lowering"),
        "s_max": ("How far everyone else may be turned up", consumers, "of consumers", "Raising"),
    }
    shares = {key: moves.at_bound[key] / whole for key, (_, whole, _, _) in meanings.items()}
    rows = [
        [f"risk.{key}", text, f"{risk[key]:g}", f"{percent(shares[key])} {of_what}"]
        for key, (text, _, of_what, _) in meanings.items()
    ]
    # A lower bound of 0 can go no further.
    loose = max((key for key in shares if risk[key] > 0), key=lambda key: shares[key])
    advice = (
        "Only a larger compensation pool (compensation.rate or share) would bring producers closer to their targets."
    )
    if shares[loose] > 0.01:
        advice = (
            f"{meanings[loose][3]} risk.{loose} would bring producers closer to their targets, and change"
            " consumers' feeds more. So would a larger pool."
        )
    if manifest.solver.objective <= 1e-3 * manifest.solver.objective_start:
        advice = "Producers have as good as all the scores that were aimed at, so no bound needs to change."
    return TextTable(["Setting", "Meaning", "Value", "Reached by"], rows, 2), advice


def design_report(manifest: BoostManifest) -> str:
    from oasis_spark.report import charts

    bands = [band for band in manifest.exposure.bands if band.band is not None and band.band > -30]
    steps = {"Without boosts": ("unsteered", "miss_before"), "With boosts": ("served", "miss_after")}
    exposure, misses = [], []
    for arm in list(manifest.groups.arms)[: MOST_CHARTS // 2]:
        # A band of a producer or two would swamp the scale with noise.
        mine = [band for band in bands if band.arm == arm]
        mine = [band for band in mine if band.producers >= 5] or mine
        if not mine:
            continue
        size = [band.target / band.producers for band in mine]
        x, scales = "Producer's target share of the scores", ("log", "linear")
        ratios = {name: (size, [getattr(band, key) / band.target for band in mine]) for name, (key, _) in steps.items()}
        missed = {name: (size, [getattr(band, key) / band.target for band in mine]) for name, (_, key) in steps.items()}
        exposure.append(charts.lines(arm, x, "Share / target", ratios, scales, percent=True, level=1))
        misses.append(charts.lines(arm, x, "Mean miss / target", missed, scales, percent=True, level=0))

    histogram, solver = (manifest.replay or manifest.moves).histogram, manifest.solver
    moved = "Share of attention that is moved" if manifest.replay else "Share of the scores that is moved"
    edges = np.linspace(0, 1, len(histogram) + 1).tolist()
    objectives, bounds = zip((solver.objective_start, 0.0), *solver.history, strict=True)
    iterations = list(range(len(objectives)))
    table, advice = _bounds(manifest)
    return render(
        "boosts_design",
        __package__,
        manifest=manifest,
        summary=design_summary(manifest),
        exposure=exposure,
        misses=misses,
        moves=charts.bars("Compensating consumers", moved, "Consumers", edges, histogram, shares=True),
        bounds=table,
        advice=advice,
        convergence=charts.lines(
            "Sum of squared misses",
            "Iteration",
            "",
            {"This design": (iterations, objectives), "Lower bound": (iterations, bounds)},
        ),
    )
