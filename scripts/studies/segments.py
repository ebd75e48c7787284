"""dose within the levels of segments, in a moving feed where small producers gain and large ones lose."""

import argparse
from collections import defaultdict
from dataclasses import replace

import numpy as np
from feeds import GENERATED, STEERED
from named_graphs import graph_name
from page import parse
from threadpoolctl import threadpool_limits

from oasis_spark.api import load_config
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.groups.cells import in_arm
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.reading import analyse_segments
from oasis_spark.simulation.repeats import draw_assignment
from oasis_spark.simulation.trials import Observation, design_in_memory, observe, play
from oasis_spark.simulation.worlds.graph import gently_favour_the_small
from oasis_spark.simulation.worlds.moving import feed_worlds
from oasis_spark.simulation.worlds.still import rehearsal_worlds
from oasis_spark.stats.segments import TraitSample, band_names, size_cuts, whole_number

KINDS = {"deaf": 0.0, "usual": 1.0, "keen": 2.0, "few": 1.0}  # how strongly each responds to likes
KIND_LABELS = {"deaf": "Not at all", "usual": "As usual", "keen": "Twice as much", "few": "As usual, in a small level"}
COLUMNS = {"continuous": "Coverage", "binary": "Coverage, yes/no", "no effect": "Coverage, no effect"}
KIND_SHARES = [0.4, 0.38, 0.2, 0.02]
# importance is slow, and is needed only if dose falls back, which levels of these sizes hardly do.
DOSE_ALONE = {"dose": ESTIMATORS["dose"], "importance": ESTIMATORS["unadjusted"]}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("graph", choices=GENERATED)
parser.add_argument("--still", metavar="WORLD", help="Instead, a world whose feedback stays on the logged edges")
parser.add_argument("--repeats", type=int, default=200)
parser.add_argument("--set", action="append", default=[], metavar="section.key=value")
given, page = parse(parser)

config = load_config(BUILT_IN | QUICK, [*(() if given.still else STEERED), *given.set])
graph = gently_favour_the_small(GENERATED[given.graph]())
if given.still:
    [still] = rehearsal_worlds(graph, [given.still])
    log, responses = still.graph, [given.still]
else:
    [moving] = feed_worlds(graph, ["moving"], 1 / 3)
    log, responses = moving.feed.log, ["continuous", "binary", "no effect", "by kind"]
# Where there are clusters, each is all of one kind, as with countries. The bands of size cut across them.
unit = np.arange(log.members) if log.cluster is None else log.cluster
kind = np.random.default_rng([0, 0, 7]).choice(len(KINDS), log.members, p=KIND_SHARES)[unit]
keenness = np.array(list(KINDS.values()))[kind]
# The bands of one assignment serve for all, so that each has one truth.
cell, _ = draw_assignment(log, config, 0)
cuts = size_cuts(TraitSample(log.producer_degree, cell, unit, 2, log.cluster is not None))
segments = {"size": np.searchsorted(cuts, log.producer_degree), "kind": kind}
names = {"size": band_names(cuts, whole_number, 0), "kind": list(KINDS)}
control, treatment = (still if given.still else moving).launched_responses
effects = np.atleast_2d(treatment - control)
if not given.still:
    effects = np.array([*effects, keenness * effects[0]])


def observed(number: int) -> Observation:
    (cell, jitter), rng = draw_assignment(log, config, number), np.random.default_rng([number, 5])
    trial, luck = design_in_memory(log, cell, config, jitter), rng.normal(size=log.members)
    if given.still:
        return observe(trial, still, luck, rng, not config.pilot)
    seen = play(trial, moving, trial.factors(moving.feed.live, moving.feed.logged), luck, rng, config.pilot)
    y = seen.members.values
    by_kind = y[:, 2] + keenness[in_arm(cell)] * (y[:, 0] - y[:, 2])
    return replace(seen, members=replace(seen.members, values=np.c_[y, by_kind]))


answers, p_values = defaultdict(list), defaultdict(list)
with threadpool_limits(1):
    for number in range(given.repeats):
        rows, summaries = analyse_segments(observed(number), config, segments, DOSE_ALONE, not given.still)
        weak = {(each.segment, level.level): level.weak_instruments for each in summaries for level in each.levels}
        for row in rows:
            if row.headline and row.std_error:
                key = row.segment, int(row.level), int(row.metric)
                answers[key].append((row.effect, row.std_error, row.ci_low, row.ci_high, weak[row.segment, row.level]))
        for each in summaries:
            for found in each.differences:
                p_values[each.segment, int(found.metric)].append((found.p_value, found.lift_p_value))


def publish(segment: str, level: str, response: str, figures: dict[str, str], coverage: str) -> None:
    if given.still or given.graph == "clusters":
        return
    if segment == "kind" and response == "by kind" and given.graph == "sparse":
        page.put("kinds", [KIND_LABELS[level]], figures | {"Coverage": coverage})
    if segment == "size" and response in COLUMNS:
        cells = {COLUMNS[response]: coverage} | (figures if response == "continuous" else {})
        page.put("segments", [graph_name(given.graph), level], cells)


covered_if_weak = []
print(
    "| Segment | Level | Members | Response | True effect | Bias, in errors | Error | Over spread | Coverage | Weak |"
    " Repeats |"
)
for (segment, level, column), found in sorted(answers.items(), key=lambda item: (item[0][0], item[0][2], item[0][1])):
    mine, (effect, error, low, high, weak) = segments[segment] == level, np.array(found, float).T
    truth = effects[column, mine].mean()
    covered = (low <= truth) & (truth <= high)
    covered_if_weak += covered[weak > 0].tolist()
    print(
        f"| {segment} | {names[segment][level]} | {mine.sum():,} | {responses[column]} | {truth:+.3f} |"
        f" {(effect.mean() - truth) / error.mean():+.2f} | {error.mean():.3f} | {error.mean() / effect.std():.2f} |"
        f" {covered.mean():.2%} | {weak.mean():.0%} | {len(found)} |"
    )
    figures = {"Members": f"{mine.sum():,}", "True effect": f"{truth:+.3f}"}
    figures["Bias, in standard errors"] = f"{(effect.mean() - truth) / error.mean():+.2f}"
    publish(segment, names[segment][level], responses[column], figures, f"{covered.mean():.1%}")
print(f"Of {len(covered_if_weak):,} intervals with weak instruments, {np.mean(covered_if_weak):.1%} held the truth.")
print("| Segment | Response | Effects found to differ | Lifts found to differ |")
for (segment, column), found in p_values.items():
    of_effects, of_lifts = np.mean(np.array(found, float) < 0.05, axis=0)
    print(f"| {segment} | {responses[column]} | {of_effects:.2%} | {of_lifts:.2%} |")
