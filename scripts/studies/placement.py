"""Placement in living worlds: its bias, its intervals and its error, beside other designs, and what it costs."""

import argparse

import numpy as np
from named_graphs import large
from page import Page, parse, with_error
from threadpoolctl import threadpool_limits

from oasis_spark import api
from oasis_spark.simulation.answers import Answer, summarise
from oasis_spark.simulation.repeats import living_worlds, main_responses, placed_repeat, rivals_repeat
from oasis_spark.simulation.worlds.graph import ArrayGraph, from_pairs, gently_favour_the_small, heavy_tailed
from oasis_spark.simulation.worlds.living import LivingWorld
from oasis_spark.stats.power import FAIR_ORACLE, Performance

WORLDS = ("living", "keen", "quitting", "capped")
RATES = (0.58, 0.29)  # which put a half and a quarter of all members in the pool
_TRUTH_DRAWS = 40


def settings(rate: float = 1.0, measured: float = 0.03, shadow: float = 0.04) -> api.Config:
    return api.load_config(
        {
            "name": "study",
            "arms": [{"name": name, "measured": measured, "shadow": shadow} for name in ("control", "treatment")],
            "compensation": {"method": "placement", "rate": rate},
            "solver": {"method": "projection"},
            "estimate": {"bootstrap": 200},
            "simulate": {"seed": given.seed},
        }
    )


def scaled(count: int) -> int:
    return max(round(count * given.scale), 2)


def world_named(name: str, graph: ArrayGraph | None = None) -> LivingWorld:
    graph = graph or (large() if given.scale == 1 else heavy_tailed(scaled(100_000), 10, 3))
    return living_worlds(gently_favour_the_small(graph), [name], 1 / 3, given.seed, scaled(_TRUTH_DRAWS))[0]


def placed(world: LivingWorld, config: api.Config, repeats: int, covariates: np.ndarray | None = None) -> list[Answer]:
    columns = main_responses(world)
    return [each for number in range(repeats) for each in placed_repeat(world, config, number, columns, covariates)]


def figures(answers: list[Answer], estimator: str, oracle: list[Answer] | None = None) -> dict[str, dict[str, str]]:
    """Return each setting's figures, by the columns of the page's tables."""
    fair = {row.setting: row.rmse for row in summarise(oracle or answers, 0.95) if row.estimator == FAIR_ORACLE}

    def of(row: Performance) -> dict[str, str]:
        chance = np.sqrt(max(row.rmse**2 - row.bias**2, 0) / row.repeats)
        return {
            "Bias": with_error(row.bias / row.true_effect, chance / abs(row.true_effect)),
            "Coverage": f"{row.coverage:.1%}",
            "Error ratio": f"{row.rmse / fair[row.setting]:.2f}",
            "Withheld": f"{row.refusal_rate:.1%}",
            "Moved": f"{row.disturbance:.1%}",
        }

    return {row.setting: of(row) for row in summarise(answers, 0.95) if row.estimator == estimator}


def shown(row: list[str], found: dict[str, str]) -> tuple[list[str], dict[str, str]]:
    """Print a row, and return it for the page."""
    print(f"| {' | '.join([*row, *found.values()])} |", flush=True)
    return row, found


def worlds(page: Page) -> None:
    """Run placement in each world, and fewer repeats of the other designs, whose errors are much larger."""
    for name in given.world or WORLDS:
        world, config = world_named(name), settings()
        answers = placed(world, config, given.repeats)
        for setting, found in figures(answers, "placement").items():
            page.put("placement", *shown([f"`{setting}`"], found))
        numbers = range(max(given.repeats // 12, 2))
        others = [each for number in numbers for each in rivals_repeat(world, config, number, main_responses(world))]
        for design in ("boosts", "interleaving"):
            for setting, found in figures(others, design, answers).items():
                own = {column: found[column] for column in ("Bias", "Coverage", "Error ratio")}
                page.put("placement-beside", *shown([f"`{setting}`", design.capitalize()], own))


def pools(page: Page) -> None:
    world = world_named("living")
    for rate in RATES:
        config = settings(rate)
        found = figures(placed(world, config, max(given.repeats // 4, 2)), "placement")["living"]
        page.put("placement-pool", *shown([f"{config.pool_width:.0%}"], found))


def rivals(page: Page) -> None:
    """Rivals matter where a request has many more candidates than places, so these graphs have 40 edges a member."""
    members = scaled(40_000)
    even = from_pairs(members, *np.random.default_rng(4).integers(members, size=(2, 40 * members)))
    for name, graph in (
        ("Even", even.scored(*np.ones((2, len(even.producer))))),
        ("Uneven", heavy_tailed(members, 40, 4)),
    ):
        world = world_named("rivals", graph)
        for measured, shadow in ((0.03, 0.04), (0.1, 0.05)):
            config, repeats = settings(1.0, measured, shadow), max(given.repeats // 12, 2)
            found, sharper = (
                figures(placed(world, config, repeats, covariates), "placement")["rivals"]
                for covariates in (None, world.earlier_views)
            )
            own = {column: found[column] for column in ("Bias", "Coverage", "Withheld")}
            own["With a covariate"] = sharper["Withheld"]
            page.put("placement-rivals", *shown([name, f"{measured:.0%}"], own))


CASES = {case.__name__: case for case in (worlds, pools, rivals)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of: {', '.join(CASES)}")
parser.add_argument("--world", action="append", choices=WORLDS, help="run only this one of the worlds")
parser.add_argument("--repeats", type=int, default=500)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--scale", type=float, default=1.0, help="multiplies the graphs' sizes, for a quick trial")
given, manual = parse(parser)
with threadpool_limits(1):
    for case in given.cases:
        CASES[case](manual)
