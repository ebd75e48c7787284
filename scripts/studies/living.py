"""dose where producers differ, answer back, leave and arrive. Prints a row for each world, reading and response."""

import argparse
import time
from dataclasses import dataclass, replace

import numpy as np
from feeds import COMPARED, POOLED, SMALL_GROUPS, STEERED
from named_graphs import add_graph_argument, dense, graph_name, large, load_graph, sparse
from page import Page, parse, with_error
from threadpoolctl import threadpool_limits

from oasis_spark.api import load_config
from oasis_spark.simulation.answers import Answer, summarise
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.repeats import living_interleaving, living_worlds, read_out_world
from oasis_spark.simulation.trials import Reading
from oasis_spark.simulation.worlds.graph import ArrayGraph, from_pairs, gently_favour_the_small, planted
from oasis_spark.stats.power import FAIR_ORACLE, Performance

WARNINGS = ("new_producers", "curve_does_not_fit", "feedback_kinds_disagree", "supply_changes")
TRUTH_MEMBERS = 1_500_000  # over all the playings that the truth is averaged over, for each arm


def discovery() -> ArrayGraph:
    """20,000 creators who are all drawn alike, and 10,000 consumers. Only the leaving world can use it."""
    creators = np.arange(20_000)
    graph = from_pairs(30_000, creators, 20_000 + creators // 2)
    return replace(graph.scored(np.ones(20_000)), side=1 * (np.arange(30_000) >= 20_000))


GENERATED = {
    "sparse": sparse,
    "dense": dense,
    "large": large,
    "clusters": lambda: planted(800, 25, 12, 0.4, 0),
    "discovery": discovery,
}


@dataclass(frozen=True)
class Case:
    world: str
    readings: tuple[Reading, ...] = (Reading(),)
    settings: tuple[str, ...] = STEERED
    rival: bool = False
    repeats: int = 200


CASES = {
    "keen": Case("keen", (Reading(), Reading(moderators=True)), rival=True),
    "leaving": Case("leaving", rival=True),
    "living": Case("living"),
    "popular": Case("popular"),
    "views": Case("views", (Reading(), Reading(every_kind=True))),
    "newcomers": Case("newcomers", (Reading(), Reading(newcomers=True))),
    "aa": Case("living_aa"),
    "fickle": Case("fickle", repeats=100),
    "resentful": Case("resentful", repeats=100),
    "views_talent": Case("views_talent", (Reading(every_kind=True),)),
    "living_kinds": Case("living", (Reading(every_kind=True),)),
    "keen_pilot": Case("keen", (Reading(), Reading(moderators=True)), POOLED, repeats=100),
    **{
        f"{name}_production": Case(name, settings=(*STEERED, *SMALL_GROUPS), repeats=100)
        for name in ("keen", "leaving", "living")
    },
}
# The rows of the validation page, by case and reading, and then by world and response.
LABELS = {
    ("keen", "keen"): "Keen",
    ("keen moderators", "keen"): "Keen, with a moderator",
    ("leaving", "leaving"): "Leaving: uploads",
    ("leaving", "leaving_binary"): "Leaving: still active",
    ("living", "living"): "Living: urge",
    ("living", "living_binary"): "Living: any like",
    ("popular", "popular"): "Popular: urge",
    ("popular", "popular_binary"): "Popular: any like",
}
NEAR_ZERO = {
    ("views", "views"): "Views, with only likes given",
    ("views every_kind", "views"): "Views, with both kinds given",
    ("newcomers", "newcomers"): "Newcomers, left out",
    ("newcomers newcomers", "newcomers"): "Newcomers, counted",
}
HARD = {
    ("keen_production", "keen"): "Keen, production shares",
    ("leaving_production", "leaving"): "Leaving: uploads, production shares",
    ("leaving_production", "leaving_binary"): "Leaving: still active, production shares",
    ("living_production", "living"): "Living: urge, production shares",
    ("living_production", "living_binary"): "Living: any like, production shares",
    ("keen_pilot", "keen"): "Keen, after a pilot",
    ("keen_pilot moderators", "keen"): "Keen, after a pilot, with a moderator",
    ("fickle", "fickle"): "Fickle",
    ("resentful", "resentful"): "Resentful",
}
RIVALS = {"unadjusted": "No correction", "interleaving": "Interleaving"}


def publish(page: Page, graph: str, label: str, row: Performance, error_ratio: float) -> None:
    key, coverage = (label, row.setting), f"{row.coverage:.1%}"
    if key in NEAR_ZERO and row.estimator == "dose":
        page.put("near-zero", [NEAR_ZERO[key]], {graph: f"{row.bias / row.std_error:+.2f} ({coverage})"})
    if key not in LABELS and key not in HARD:
        return
    error = np.sqrt((row.rmse**2 - row.bias**2) / row.repeats) / abs(row.true_effect)
    bias = with_error(row.bias / row.true_effect, error)
    if row.estimator in RIVALS:
        if key in LABELS:
            page.put("living-rivals", [RIVALS[row.estimator], LABELS[key]], {graph: f"{bias} ({coverage})"})
    elif key in LABELS:
        page.put("living", [LABELS[key]], {graph: f"{bias} ({coverage})"})
        page.put("living-errors", [LABELS[key]], {graph: f"{error_ratio:.2f}"})
    elif graph == "Sparse":
        page.put("hard", [HARD[key]], {"Bias": bias, "Coverage": coverage, "Error ratio": f"{error_ratio:.2f}"})


def print_rows(label: str, answers: list[Answer], estimators: tuple[str, ...]) -> None:
    rows = summarise(answers, 0.95)
    oracle = {row.setting: row.rmse for row in rows if row.estimator == FAIR_ORACLE}
    for row in rows:
        if row.estimator not in estimators:
            continue
        mine = [each for each in answers if (each.setting, each.estimator) == (row.setting, row.estimator)]
        wrong = [each for each in mine if abs(each.estimate - each.true_effect) > abs(each.true_effect) / 2]
        effect, spread = row.true_effect or np.nan, np.sqrt(row.rmse**2 - row.bias**2)
        cells = [
            *(label, row.setting, row.estimator, f"{row.true_effect:.4f}", f"{row.bias / effect:+.3f}"),
            *(f"{spread / np.sqrt(row.repeats) / abs(effect):.3f}", f"{row.bias / row.std_error:+.2f}"),
            *(
                f"{row.coverage:.1%}",
                f"{row.std_error / spread:.2f}",
                f"{row.rmse / oracle.get(row.setting, np.nan):.2f}",
            ),
            *(
                f"{sum(code in each.warnings for each in mine)}, {sum(code in each.warnings for each in wrong)}"
                for code in WARNINGS
            ),
            f"{len(mine)}, {len(wrong)}",
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
        publish(page, graph_name(given.graph), label, row, row.rmse / oracle.get(row.setting, np.nan))


def run(graph: ArrayGraph, name: str, repeats: int, overrides: list[str]) -> None:
    case, start = CASES[name], time.monotonic()
    config = load_config(BUILT_IN | QUICK, [*case.settings, *overrides])
    draws = max(12, min(TRUTH_MEMBERS // graph.members, repeats))
    [world] = living_worlds(gently_favour_the_small(graph), [case.world], 1 / 3, config.simulate.seed, draws)
    columns = range(len(world.suffixes))
    found = [read_out_world(world, config, k, list(case.readings), columns, COMPARED) for k in range(repeats)]
    for k, reading in enumerate(case.readings):
        label = " ".join([name, *(option for option, is_set in vars(reading).items() if is_set)])
        print_rows(label, [answer for each in found for answer in each[k]], tuple(COMPARED))
    if case.rival:
        oracles = [answer for each in found for answer in each[0] if answer.estimator == FAIR_ORACLE]
        rival = [answer for k in range(repeats // 2) for answer in living_interleaving(world, config, k)]
        print_rows(name, oracles + rival, ("interleaving",))
    print(f"{name} took {time.monotonic() - start:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_graph_argument(parser, GENERATED)
    parser.add_argument("--case", action="append", choices=CASES, help="Default: all")
    parser.add_argument("--repeats", type=int, help="Default: 200, or 100 for the hard cases")
    parser.add_argument("--set", action="append", default=[], metavar="section.key=value")
    given, page = parse(parser)
    graph = load_graph(given.graph, GENERATED)
    print("Each warning has two counts: in all the repeats, and in those where the estimate was wrong by half.")
    print(
        "| Case | World | Estimator | True effect | Bias over it | ± | Bias in errors | Coverage | Error over spread |"
        f" RMSE over the fair oracle's | {' | '.join(WARNINGS)} | Repeats |"
    )
    with threadpool_limits(1):
        for name in given.case or CASES:
            run(graph, name, given.repeats or CASES[name].repeats, given.set)
