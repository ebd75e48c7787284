"""The paper's nine worlds, as `oasis simulate --paper` runs them."""

import argparse

from page import parse

from oasis_spark.api import load_config
from oasis_spark.simulation.answers import summarise
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.studies import paper_repeats
from oasis_spark.simulation.worlds.graph import PAPER_DEGREES

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("degree", type=int, choices=PAPER_DEGREES)
parser.add_argument("--jitter", action="store_true", help="design with a jitter of 0.3")
parser.add_argument("--repeats", type=int, default=200)
parser.add_argument("--set", action="append", default=[], metavar="section.key=value")
given, page = parse(parser)

config = load_config(BUILT_IN | QUICK, [*(["compensation.jitter=0.3"] if given.jitter else []), *given.set])
rows = summarise(paper_repeats(given.degree, range(given.repeats), config), 0.95)
found, ratios = {(row.setting, row.estimator): row for row in rows}, []
for world in dict.fromkeys(row.setting for row in rows):
    dose, importance, cluster, oracle = (found[world, name] for name in ("dose", "importance", "cluster", "oracle"))
    row = [str(given.degree), world.split("=")[-1]]
    truth = {"Control mean": f"{dose.true_control_mean:.2f}", "Effect": f"{dose.true_effect:.3f}"}
    coverage = {f"`{each.estimator}`": f"{each.coverage:.1%}" for each in (dose, importance, cluster)}
    errors = {f"Error of `{each.estimator}`": f"{each.rmse / oracle.rmse:.2f}" for each in (dose, importance)}
    print(world, truth, coverage, errors)
    ratios.append(dose.rmse / oracle.rmse)
    if not given.jitter:
        page.put("paper-worlds", row, truth | errors)
        page.put("paper-coverage", row, coverage)
if given.jitter:
    page.put("paper-jitter", [str(given.degree)], {"Least": f"{min(ratios):.2f}", "Greatest": f"{max(ratios):.2f}"})
