"""Charts as inline SVG, each narrow enough for a phone. Series differ in line style as well as in colour."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter, PercentFormatter

from oasis_spark.stats.power import Performance

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#555555"  # Okabe and Ito's, told apart under colour blindness
_STYLES = [(BLUE, "-", "o"), (ORANGE, "--", "s"), ("#000000", ":", "^"), ("#009e73", "-.", "D")]
_RC: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "oasis",
    "text.parse_math": False,  # a name with two dollar signs is still text
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.markersize": 4,
}
_PLAIN = FuncFormatter(lambda value, _: f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}")
_PERCENT = FuncFormatter(lambda value, _: f"{round(100 * value, 8):g}%")


@dataclass
class Chart:
    title: str
    svg: Markup = field(default_factory=Markup)


@contextmanager
def _drawing(chart: Chart, x: str, y: str, height: float = 2.9, left: float = 0.19) -> Iterator[Any]:
    with matplotlib.rc_context(_RC), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        figure = Figure(figsize=(4.4, height))
        figure.subplots_adjust(left=left, right=0.96, bottom=0.52 / height, top=1 - 0.15 / height)
        axes = figure.add_subplot()
        axes.set(xlabel=x, ylabel=y)
        yield axes
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_minor_formatter(NullFormatter())
            if type(axis.get_major_formatter()).__name__.startswith(("Scalar", "Log")):
                axis.set_major_formatter(_PLAIN)
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    svg = re.sub(r' xmlns(:xlink)?="[^"]*"|<!--.*?-->', "", svg[svg.index("<svg") :], flags=re.DOTALL)
    chart.svg = Markup(re.sub(r"'DejaVu Sans'[^;\"]*", "sans-serif", svg))  # Matplotlib has escaped every name


def shorten(name: str, length: int = 28) -> str:
    return name if len(name) <= length else f"{name[: length - 1]}…"


def lines(
    title: str,
    x: str,
    y: str,
    series: Mapping[str, tuple[Sequence[float], Sequence[float]]],
    scales: tuple[str, str] = ("linear", "linear"),
    percent: bool = False,
    level: float | None = None,
    bands: Mapping[str, tuple[Sequence[float], Sequence[float]]] | None = None,
    ticks: Sequence[str] | None = None,
) -> Chart:
    """Draw a line for each series.

    `bands` gives the lower and upper edges of a band around each series. `ticks` label the places 0, 1, 2, …
    """
    chart = Chart(title)
    with _drawing(chart, x, y) as axes:
        drawn = []
        for k, (name, (xs, ys)) in enumerate(series.items()):
            colour, dash, marker = _STYLES[k % len(_STYLES)]
            if bands:
                axes.fill_between(xs, *bands[name], color=colour, alpha=0.15, linewidth=0)
            drawn += axes.plot(xs, ys, color=colour, linestyle=dash, marker=marker if len(xs) <= 20 else None)
        if level is not None:
            axes.axhline(level, color=GREY, linewidth=0.7, zorder=0)
        axes.set(xscale=scales[0], yscale=scales[1])
        if scales[0] == "linear":
            axes.xaxis.set_major_locator(MaxNLocator(5, integer=x in ("Iteration", "Days", "Week")))
        if ticks:
            axes.set_xticks(range(len(ticks)), ticks)
        if percent:
            axes.yaxis.set_major_formatter(_PERCENT)
        if len(series) > 3:  # there is seldom a space for so long a legend, so it gets room above the lines
            low, high = axes.get_ylim()
            axes.set_ylim(top=high + 0.3 * (high - low))
            axes.legend(drawn, [shorten(name) for name in series], loc="upper center", ncols=2, fontsize=8)
        elif len(series) > 1:
            axes.legend(drawn, [shorten(name) for name in series])
    return chart


def bars(title: str, x: str, y: str, edges: Sequence[float], heights: Sequence[float], shares: bool = False) -> Chart:
    """Draw a histogram. It is over shares from 0 to 1, or else over bands that double, with both axes in logs."""
    chart = Chart(title)
    with _drawing(chart, x, y) as axes:
        axes.bar(edges[:-1], heights, np.diff(edges), align="edge", color=BLUE, edgecolor="white", linewidth=0.5)
        if shares:
            axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        else:
            axes.set_xscale("log", base=2)
            axes.set(yscale="log", ylim=(0.5, 2 * max(heights)))
    return chart


def boxes(title: str, rows: list[Performance]) -> Chart:
    """Draw each estimator's errors, with its coverage beside its name."""
    chart, rows = Chart(title), rows[::-1]
    with _drawing(chart, "Estimate minus truth", "", 0.8 + 0.36 * len(rows), left=0.4) as axes:
        for k, row in enumerate(rows):
            axes.plot([row.error_p05, row.error_p95], [k, k], color=GREY, linewidth=1)
            axes.barh(k, row.error_p75 - row.error_p25, 0.5, row.error_p25, color="#bcdcef", edgecolor=BLUE, zorder=3)
            axes.plot([row.error_p50] * 2, [k - 0.25, k + 0.25], color="black", zorder=4)
        axes.axvline(0, color=ORANGE, linestyle="--", linewidth=1, zorder=5)
        axes.set_yticks(range(len(rows)), [f"{row.estimator} {row.coverage:.0%}" for row in rows])
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.use_sticky_edges = False
    return chart
