"""How often a sound readout is withheld, and how often a wrong one is not. Every check of the result runs."""

import argparse
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from feeds import SMALL_GROUPS
from named_graphs import dense, sparse
from page import parse
from threadpoolctl import threadpool_limits

from oasis_spark.api import Config, load_config
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.simulation.answers import Answer
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.repeats import feed_repeat, living_worlds, read_out_world, repeat
from oasis_spark.simulation.trials import Reading
from oasis_spark.simulation.worlds.graph import ArrayGraph, gently_favour_the_small
from oasis_spark.simulation.worlds.moving import feed_worlds
from oasis_spark.simulation.worlds.still import rehearsal_worlds

GRAPHS = {"sparse": sparse, "dense": dense}
USED = {name: ESTIMATORS[name] for name in ("dose", "unadjusted", "classic")}
TRUTH_DRAWS = 40
STEERED = ("compensation.new_edges=true", "compensation.jitter=0.3")  # with the default cap
POOLED = (*STEERED, "compensation.targets=pooled")
Repeat = Callable[[int], list[Answer]]


def still(name: str, graph: ArrayGraph, config: Config) -> Repeat:
    return partial(repeat, rehearsal_worlds(graph, [name]), config, estimators=USED)


def moving(name: str, graph: ArrayGraph, config: Config) -> Repeat:
    return partial(feed_repeat, feed_worlds(gently_favour_the_small(graph), [name], 1 / 3), config, estimators=USED)


def living(name: str, graph: ArrayGraph, config: Config, **reading: bool) -> Repeat:
    """Its answers are for the two metrics that producers have."""
    [world] = living_worlds(gently_favour_the_small(graph), [name], 1 / 3, config.simulate.seed, TRUTH_DRAWS)
    return lambda number: read_out_world(world, config, number, [Reading(**reading)], range(2), USED)[0]


@dataclass(frozen=True)
class Case:
    world: Callable[[ArrayGraph, Config], Repeat]
    settings: tuple[str, ...] = STEERED


SOUND = {
    "Still, with a hidden quality": Case(partial(still, "hidden_quality"), ()),
    "Still, with counts": Case(partial(still, "counts"), ()),
    "Still, A/A": Case(partial(still, "aa"), ()),
    "Moving": Case(partial(moving, "moving")),
    "Moving, default settings": Case(partial(moving, "moving"), ()),
    "Moving, A/A": Case(partial(moving, "moving_aa")),
    "Living": Case(partial(living, "living")),
    "Keen": Case(partial(living, "keen")),
    "Keen, after a pilot, with a moderator": Case(partial(living, "keen", moderators=True), POOLED),
    "Leaving": Case(partial(living, "leaving")),
    "Views, with both kinds given": Case(partial(living, "views", every_kind=True)),
    "Newcomers, counted": Case(partial(living, "newcomers", newcomers=True)),
}
BROKEN = {
    "Keen, after a pilot": Case(partial(living, "keen"), POOLED),
    "Raw pilot targets": Case(partial(still, "hidden_quality"), ("compensation.targets=pilot",)),
    "Resentful": Case(partial(living, "resentful")),
    "Newcomers, left out": Case(partial(living, "newcomers")),
    "Views, with only likes given": Case(partial(living, "views")),
    "Views, with a hidden talent": Case(partial(living, "views_talent", every_kind=True)),
    "Leaving, production shares": Case(partial(living, "leaving"), (*STEERED, *SMALL_GROUPS)),
}


def run(name: str, case: Case) -> dict[str, str]:
    """A readout is withheld if any metric is. It is wrong if the interval of its first metric misses the truth."""
    config = load_config(BUILT_IN | QUICK, [*case.settings, f"simulate.seed={given.seed}", *given.set])
    one, codes, outcomes = case.world(GRAPHS[given.graph](), config), Counter(), []
    for number in range(given.repeats):
        answers = [answer for answer in one(number) if answer.estimator == "dose"]
        found = {code for answer in answers for code in answer.withheld}
        codes.update(found)
        outcomes.append((bool(found), not answers[0].covered, not (answers[0].covered or answers[0].withheld)))
    shares = [f"{share:.0%}" for share in np.mean(outcomes, axis=0)]
    print(f"| {name} | {' | '.join(shares)} | {dict(codes)} |", flush=True)
    return dict(zip(("Withheld", "Wrong", "Wrong and not withheld"), shares, strict=True))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("graph", choices=GRAPHS)
parser.add_argument("--case", action="append", choices=SOUND | BROKEN, help="Default: all")
parser.add_argument("--repeats", type=int, default=100)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--set", action="append", default=[], metavar="section.key=value")
given, page = parse(parser)
if given.write and given.graph != "sparse":
    parser.error("the page's figures are for the sparse graph.")
print("| World | Withheld | Wrong | Wrong and not withheld | Readouts withheld for each code |")
with threadpool_limits(1):
    for name in given.case or SOUND | BROKEN:
        if name in SOUND:
            page.put("sound", [name], run(name, SOUND[name]))
        else:
            page.put("broken", [name], run(name, BROKEN[name]))
