"""Each report as one HTML file that needs no network: the answer, then the warnings, then the detail."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from oasis_spark import __version__
from oasis_spark.inference.effects import Effect
from oasis_spark.report import words
from oasis_spark.report.words import Grid, Json, Summary, number, percent
from oasis_spark.simulation.studies import Row

# Matplotlib is imported where a chart is drawn, since it is slow to load and notebooks and dry runs draw none.

MOST_CHARTS = 12  # of one kind, which keeps a report small whatever the numbers of arms and metrics
MOST_CARDS = 600


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("oasis_spark.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(version=__version__, words=words)
    return environment


def _render(template: str, **values: Any) -> str:
    return _environment().get_template(f"{template}.html").render(**values)


def notebook(summary: Summary) -> str:
    return _render("notebook", summary=summary)


def _bounds(manifest: Json) -> tuple[Grid, str]:
    moves, risk = manifest["moves"], manifest["settings"]["risk"]
    edges, consumers = max(manifest["solver"]["variables"], 1), max(moves["consumers"], 1)
    meanings = {
        "r_min": ("How far a measured producer may be turned down", edges, "of steered edges", "Lowering"),
        "r_max": ("How far a measured producer may be turned up", edges, "of steered edges", "Raising"),
        "s_min": ("How far everyone else may be turned down", consumers, "of consumers", "Lowering"),
        "s_max": ("How far everyone else may be turned up", consumers, "of consumers", "Raising"),
    }
    shares = {key: moves["at_bound"][key] / whole for key, (_, whole, _, _) in meanings.items()}
    rows = [
        [f"risk.{key}", text, f"{risk[key]:g}", f"{percent(shares[key])} {unit}"]
        for key, (text, _, unit, _) in meanings.items()
    ]
    # A lower bound of 0 can go no further.
    loose = max((key for key in shares if risk[key] > 0), key=lambda key: shares[key])
    advice = "Only a larger compensation pool (compensation.rate or share) would close more of the gap."
    if shares[loose] > 0.01:
        advice = (
            f"{meanings[loose][3]} risk.{loose} would close more of the gap, and move consumers further. So would a"
            " larger pool."
        )
    if manifest["solver"]["objective"] <= 1e-3 * manifest["solver"]["objective_start"]:
        advice = "The gap is as good as closed, so no setting needs to change."
    return Grid(["Setting", "Meaning", "Value", "Reached by"], rows, 2), advice


def design_report(manifest: Json) -> str:
    from oasis_spark.report import charts

    bands = [band for band in manifest["exposure"]["bands"] if band["band"] is not None and band["band"] > -30]
    steps = {"Without steering": ("unsteered", "miss_before"), "Served": ("served", "miss_after")}
    exposure, misses = [], []
    for arm in list(manifest["groups"]["arms"])[: MOST_CHARTS // 2]:
        # A band of a producer or two would swamp the scale with noise.
        mine = [band for band in bands if band["arm"] == arm]
        mine = [band for band in mine if band["producers"] >= 5] or mine
        if not mine:
            continue
        size, x, scales = (
            [band["target"] / band["producers"] for band in mine],
            "Producer's target exposure",
            ("log", "linear"),
        )
        ratios = {name: (size, [band[key] / band["target"] for band in mine]) for name, (key, _) in steps.items()}
        missed = {name: (size, [band[key] / band["target"] for band in mine]) for name, (_, key) in steps.items()}
        exposure.append(charts.lines(arm, x, "Exposure / target", ratios, scales, percent=True, level=1))
        misses.append(charts.lines(arm, x, "Mean miss / target", missed, scales, percent=True, level=0))

    histogram, solver = manifest["moves"]["histogram"], manifest["solver"]
    edges = np.linspace(0, 1, len(histogram) + 1).tolist()
    objectives, bounds = zip((solver["objective_start"], 0.0), *solver["history"], strict=True)
    iterations = list(range(len(objectives)))
    table, advice = _bounds(manifest)
    return _render(
        "design",
        manifest=manifest,
        summary=words.design_summary(manifest),
        exposure=exposure,
        misses=misses,
        moves=charts.bars(
            "Compensating consumers", "Share of the ranking that is moved", "Consumers", edges, histogram, shares=True
        ),
        bounds=table,
        advice=advice,
        convergence=charts.lines(
            "Sum of squared misses",
            "Iteration",
            "",
            {"This design": (iterations, objectives), "Lower bound": (iterations, bounds)},
        ),
    )


@dataclass(frozen=True)
class _Bar:
    """One estimate on a card, with its interval placed on the card's axis in percent."""

    label: str
    row: Effect
    low: float
    middle: float
    high: float


def _card(rows: dict[str, Effect], confidence: float) -> dict[str, Any]:
    headline = next(row for row in rows.values() if row.headline)
    shown = {"Ordinary A/B test": rows.get("classic"), "Network effect": rows.get("network"), "Total effect": headline}
    spans = {
        label: (row, row.ci_low or 0.0, row.effect or 0.0, row.ci_high or 0.0) for label, row in shown.items() if row
    }
    ends = [0.0, *(end for _, *span in spans.values() for end in span)]
    low, width = min(ends), (max(ends) - min(ends)) or 1.0

    def place(value: float) -> float:
        return round(3 + 94 * (value - low) / width, 1)

    bars = [_Bar(label, row, place(a), place(b), place(c)) for label, (row, a, b, c) in spans.items()]
    return {"headline": headline, "direction": words.direction(headline, confidence), "bars": bars, "zero": place(0.0)}


def _estimate_charts(diagnostics: Json) -> dict[str, Any]:
    from oasis_spark.report import charts

    fitted = {arm: fit for arm, fit in diagnostics["instruments"].items() if fit["curves"]}
    curves = []
    for metric in list(next(iter(fitted.values()), {"curves": {}})["curves"])[:MOST_CHARTS]:
        series = {
            arm: (fit["doses"], fit["curves"][metric])
            for arm, fit in list(fitted.items())[:4]
            if metric in fit["curves"]
        }
        scale = "log" if all(0 < xs[0] < xs[-1] / 20 for xs, _ in series.values()) else "linear"
        curves.append(
            charts.lines(
                metric, "Dose (expected feedback)", "Against the median dose", series, (scale, "linear"), level=0
            )
        )

    densities = []
    for arm, found in list(diagnostics["weights"].items())[: MOST_CHARTS // 2]:
        density = {key: np.array(values) for key, values in found["density"].items()}
        if not density["counts"].any():
            continue
        bulk = (density["counts"].cumsum() - density["counts"] <= 0.98 * density["counts"].sum()) & (
            density["nodes"] >= 0
        )
        seen = bulk & (density["counts"] > 0)
        series = {
            name: (density["nodes"][bulk].tolist(), density[name.lower()][bulk].tolist())
            for name in ("Observed", "Target")
        }
        weights = {"Weight": (density["nodes"][seen].tolist(), density["weights"][seen].tolist())}
        densities += [
            charts.lines(f"{arm}: exposure", "Exposure", "Density", series),
            charts.lines(f"{arm}: weights", "Exposure", "Weight", weights, level=1),
        ]
    return {"curves": curves, "densities": densities}


def _diagnostic_tables(diagnostics: Json) -> list[Grid]:
    by_arm = [
        [
            arm,
            *(f"{diagnostics['groups'][arm][group]:,}" for group in ("measured", "shadow")),
            number(diagnostics["instruments"].get(arm, {}).get("first_stage_f")),
            *(
                number(found["effective_sample_size"]),
                number(found["pareto_k"]),
                percent(found["target_outside_range"]),
            ),
        ]
        for arm, found in diagnostics["weights"].items()
    ]
    checks = [["Group sizes match their shares", words.p_value(diagnostics["sample_ratio"]["p_value"])]]
    checks += [[f"{found['trait']} is balanced", words.p_value(found["p_value"])] for found in diagnostics["balance"]]
    headers = ["Arm", "Measured", "Shadow", "Instrument F", "Effective size", "Pareto k", "Target out of range"]
    return [Grid(headers, by_arm), Grid(["Check (fails below 0.001)", "p"], checks)]


def estimate_report(effects: list[Effect], diagnostics: Json) -> str:
    confidence = diagnostics["settings"]["confidence"]
    grouped: dict[tuple[str, str], dict[str, Effect]] = {}
    for row in effects:
        grouped.setdefault((row.metric, row.arm), {})[row.estimator] = row
    cards = sorted(
        (_card(rows, confidence) for rows in grouped.values()), key=lambda card: card["direction"] == "unclear"
    )[:MOST_CARDS]
    listed = {(card["headline"].metric, card["headline"].arm) for card in cards}
    cells = [
        [
            row.metric[:80],
            row.arm[:80],
            row.estimator,
            number(row.control_mean),
            number(row.effect, True),
            words.interval(row),
            words.p_value(row.p_adjusted),
        ]
        for row in effects
        if (row.metric, row.arm) in listed
    ]
    return _render(
        "estimate",
        diagnostics=diagnostics,
        summary=words.estimate_summary(effects, diagnostics),
        cards=cards,
        hidden=len(grouped) - len(cards),
        everything=Grid(["Metric", "Arm", "Estimator", "Control mean", "Effect", "Interval", "Adjusted p"], cells, 3),
        checks=_diagnostic_tables(diagnostics),
        **_estimate_charts(diagnostics),
    )


def simulate_report(rows: list[Row], summary: Summary, confidence: float) -> str:
    from oasis_spark.report import charts

    settings = list(dict.fromkeys(row.setting for row in rows))[: 3 * MOST_CHARTS]
    boxes = [charts.boxes(setting, [row for row in rows if row.setting == setting]) for setting in settings]
    return _render("simulate", summary=summary, boxes=boxes, confidence=confidence)


def profile_report(profile: Json) -> str:
    from oasis_spark.report import charts

    def histogram(title: str, x: str, y: str, bands: list[Json]) -> Any:
        counts = {band["from"]: band["count"] for band in bands}
        edges = [2**k for k in range(max(counts).bit_length() + 1)]
        return charts.bars(title, x, y, edges, [counts.get(edge, 0) for edge in edges[:-1]])

    degrees = [
        histogram("Producers by audience", "Consumers reached", "Producers", profile["degrees"]["producer"]),
        histogram("Consumers by sources", "Producers seen", "Consumers", profile["degrees"]["consumer"]),
    ]
    sizes = histogram("Clusters by size", "Members", "Clusters", profile["cluster_sizes"])
    return _render("profile", profile=profile, summary=words.profile_summary(profile), degrees=degrees, sizes=sizes)
