"""dose in a feed that sorts and moves, on one graph, under each kind of design. Prints a row for each world."""

import argparse
from dataclasses import dataclass

import numpy as np
from named_graphs import add_graph_argument, dense, graph_name, load_graph, sparse
from page import Page, parse, signed
from threadpoolctl import threadpool_limits

from oasis_spark.api import load_config
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.simulation.answers import summarise
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.repeats import feed_repeat, interleaving
from oasis_spark.simulation.worlds.graph import ArrayGraph, gently_favour_the_small, heavy_tailed, planted
from oasis_spark.simulation.worlds.moving import feed_worlds
from oasis_spark.stats.power import FAIR_ORACLE, Performance

STEERED = ("compensation.new_edges=true", "compensation.jitter=0.3", "risk.new_edge_cap=10")
POOLED = (*STEERED, "compensation.targets=pooled")
SMALL_GROUPS = (
    *(f"arms.{k}.{share}" for k in (0, 1) for share in ("measured=0.03", "shadow=0.04")),
    "compensation.share=0.06",
)
COMPARED = {name: ESTIMATORS[name] for name in ("dose", "unadjusted")}
GENERATED = {
    "sparse": sparse,
    "dense": dense,
    "million": lambda: heavy_tailed(1_000_000, 10, 3),
    "clusters": lambda: planted(400, 25, 12, 0.4, 0),
}


@dataclass(frozen=True)
class Case:
    label: str  # on the validation page
    settings: tuple[str, ...] = STEERED
    new_share: float = 1 / 3
    world: str = "moving"
    whim: float = 0.0
    rival: bool = False


CASES = {
    "third": Case("A third new", rival=True),
    "three_quarters": Case("Three quarters new", new_share=0.75, rival=True),
    "pooled": Case("Pilot, a third new", POOLED),
    "pooled_three_quarters": Case("Pilot, three quarters new", POOLED, 0.75),
    "pooled_whim": Case("Pilot, random favourites", POOLED, whim=0.5),
    "no_return": Case("No consumer returns", world="no_return"),
    "posting": Case("Likes cause posts", world="posting"),
    "defaults": Case("Default settings", ()),
    "default_cap": Case("Default cap", STEERED[:2]),
    "production_cap": Case("Production shares, default cap", (*STEERED[:2], *SMALL_GROUPS)),
    "aa": Case("A/A", world="moving_aa"),
    "production": Case("Production shares", (*STEERED, *SMALL_GROUPS)),
}


def publish(page: Page, graph: str, case: Case, rows: list[Performance]) -> None:
    found = {(row.setting.removeprefix(case.world), row.estimator): row for row in rows}

    def figures(estimator: str) -> dict[str, str]:
        cells = {}
        for response, column in (("", "{}"), ("_binary", "{}, yes/no")):
            row = found[response, estimator]
            cells[column.format("Bias")] = signed(row.bias / row.true_effect)
            cells[column.format("Coverage")] = f"{row.coverage:.1%}"
            cells[column.format("Error ratio")] = f"{row.rmse / found[response, FAIR_ORACLE].rmse:.2f}"
        return cells

    if case.world != "moving_aa":
        page.put("feeds", [case.label, graph], figures("dose"))
    if graph not in ("Million", "Clusters"):
        idle = found["" if case.world == "moving_aa" else "_no_effect", "dose"]
        page.put("feed-alarms", [case.label], {graph: f"{1 - idle.coverage:.1%}"})
        moved = found["", "dose"]
        page.put("moved", [case.label, "Of the scores"], {graph: f"{moved.planned_disturbance:.1%}"})
        page.put("moved", [case.label, "Of attention"], {graph: f"{moved.disturbance:.1%}"})
    if case is CASES["third"]:
        page.put("interleaving", [graph], figures("interleaving"))


def run(graph: ArrayGraph, name: str, repeats: int, overrides: list[str]) -> list[Performance]:
    case = CASES[name]
    config = load_config(BUILT_IN | QUICK, [*case.settings, *overrides])
    worlds = feed_worlds(gently_favour_the_small(graph, case.whim), [case.world], case.new_share)
    answers = [answer for number in range(repeats) for answer in feed_repeat(worlds, config, number, COMPARED)]
    if case.rival:
        answers += [answer for number in range(repeats) for answer in interleaving(worlds[0], config, number)]
    rows = summarise(answers, 0.95)
    oracle = {row.setting: row.rmse for row in rows if row.estimator == "oracle"}
    fair = {row.setting: row.rmse for row in rows if row.estimator == FAIR_ORACLE}
    for row in rows:
        if row.estimator in (*COMPARED, "interleaving"):
            effect = row.true_effect or np.nan
            spread = np.sqrt(row.rmse**2 - row.bias**2)
            cells = [
                *(name, row.setting, row.estimator, f"{worlds[0].feed.new_share:.0%}", f"{row.true_effect:.4f}"),
                *(f"{row.bias / effect:+.3f}", f"{spread / np.sqrt(row.repeats) / abs(effect):.3f}"),
                *(f"{row.coverage:.2%}", f"{row.std_error / spread:.2f}", f"{row.rmse / oracle[row.setting]:.2f}"),
                *(f"{row.rmse / fair[row.setting]:.2f}", f"{row.disturbance:.2%}", f"{row.planned_disturbance:.2%}"),
            ]
            print(f"| {' | '.join(cells)} |", flush=True)
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_graph_argument(parser, GENERATED)
    parser.add_argument("--case", action="append", choices=CASES, help="Default: all")
    parser.add_argument("--repeats", type=int, help="Default: 200, or 40 on a million members")
    parser.add_argument("--set", action="append", default=[], metavar="section.key=value")
    given, page = parse(parser)
    graph = load_graph(given.graph, GENERATED)
    print(
        "| Case | World | Estimator | New | True effect | Bias over it | ± | Coverage | Error over spread |"
        " RMSE over the oracle's | Over the fair oracle's | Moved | Planned |"
    )
    with threadpool_limits(1):
        for name in given.case or CASES:
            rows = run(graph, name, given.repeats or (40 if given.graph == "million" else 200), given.set)
            publish(page, graph_name(given.graph), CASES[name], rows)
