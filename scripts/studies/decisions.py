"""In a moving feed: how often peeking launches an arm that does nothing, and whether plans have their power."""

import argparse
import datetime as dt
import pickle
from dataclasses import replace

import numpy as np
from feeds import GENERATED, STEERED
from page import parse
from threadpoolctl import threadpool_limits

from oasis_spark.api import Config, load_config
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.common.words import percent
from oasis_spark.groups.cells import arm_served, in_arm
from oasis_spark.simulation import aa_tests
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.reading import analyse
from oasis_spark.simulation.repeats import draw_assignment
from oasis_spark.simulation.sizing import ALL_GOALS, Sizing, other_factors
from oasis_spark.simulation.trials import Delivered, design_in_memory, play, record
from oasis_spark.simulation.worlds.graph import gently_favour_the_small
from oasis_spark.simulation.worlds.moving import feed_worlds
from oasis_spark.stats.specification import Metric
from oasis_spark.stats.verdict import Evidence, Results, Rules, decide

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("study", choices=["looks", "lifts", "plans"])
parser.add_argument("graph", choices=GENERATED)
parser.add_argument("--repeats", type=int, help="Default: 200 for looks, and otherwise 400")
parser.add_argument("--plan-repeats", type=int, default=500, help="that a plan is made from")
parser.add_argument("--set", action="append", default=[], metavar="SECTION.KEY=VALUE", help="override a setting")
parser.add_argument("--unequal", action="store_true", help="give the arms measured shares of 0.03 and 0.25")
given, page = parse(parser)
if given.write and (given.graph != "sparse" or (given.unequal and given.study != "looks")):
    parser.error("the page's figures are for the sparse graph, and have unequal arms only for looks.")
given.repeats = given.repeats or (200 if given.study == "looks" else 400)

UNEQUAL = ["arms.0.measured=0.03", "arms.1.measured=0.25"]
config = load_config(BUILT_IN | QUICK, [*STEERED, *(UNEQUAL if given.unequal else []), *given.set])
graph = gently_favour_the_small(GENERATED[given.graph]())
[world] = feed_worlds(graph, ["moving"], 1 / 3)
log, live = world.feed.log, world.feed.live
DOSE = {"dose": ESTIMATORS["dose"]}
FIRST_DAY = dt.date(2026, 1, 5)
LOOKS = [FIRST_DAY + dt.timedelta(days=7 * week - 1) for week in (1, 2, 3, 4)]


def fresh_trial(number: int, config: Config = config) -> tuple:
    """Numbered apart from the repeats that a plan is made from."""
    cell, jitter = draw_assignment(log, config, 1_000_000 + number)
    trial = design_in_memory(log, cell, config, jitter)
    return trial, trial.factors(live, world.feed.logged), np.random.default_rng([config.simulate.seed, number, 6])


def looks() -> None:
    """The rankers differ, and no response does. A member keeps its level from week to week, and its totals grow."""
    names = ["Steady", "Noisy", "Skewed", "Ever happened", "Skewed, and 95% zeros", "Rare events"]
    level = world.launched_responses[0, 2]
    launched, peeked = np.zeros((2, given.repeats, len(names)), bool)
    for number in range(given.repeats):
        trial, factors, rng = fresh_trial(number)
        own, likes, totals = rng.normal(size=log.members), 0.0, 0.0
        for look in LOOKS:
            likes = likes + world.likes(lambda present, t=trial, f=factors: world.feed.served_attention(t.cell, f), rng)
            noise = rng.normal(size=(4, log.members))
            week = [level + own + 0.3 * noise[0], level + 3 * noise[1], np.exp(own + noise[2]), own + noise[3] > 2]
            totals = totals + np.transpose([*week, (own > 1.65) * np.exp(1.5 * noise[2]), own + noise[3] > 4])
            edges = np.flatnonzero(in_arm(trial.cell)[live.producer] & (likes > 0))
            delivered = Delivered(live.producer[edges], live.consumer[edges], likes[edges])
            responses = np.c_[totals[:, :3], totals[:, 3] > 0, totals[:, 4:]]
            # A member's bucket is the same at every look.
            seen = record(
                trial, delivered, responses, np.random.default_rng(0), [None, None], np.zeros(log.members, int)
            )
            readout = analyse(seen, config, DOSE, new_edges=True)
            evidence = Evidence(config.arm_names, FIRST_DAY, look, Results(readout.headline_means))
            for column, row in enumerate(readout.effects):
                [verdict] = decide(evidence, Rules([row.metric], {}, [], LOOKS, 0.95)).arms
                launched[number, column] |= verdict.verdict == "launch"
                peeked[number, column] |= row.ci_low > 0
    print("| Response | Launched at some look | A 95% interval was above 0 at some look |")
    for name, by_verdict, by_eye in zip(names, launched.mean(axis=0), peeked.mean(axis=0), strict=True):
        print(f"| {name} | {by_verdict:.2%} | {by_eye:.2%} |")
        equal = {"False launches": f"{by_verdict:.1%}", "By peeking": f"{by_eye:.1%}"}
        page.put("looks", [name], {"With unequal arms": f"{by_verdict:.1%}"} if given.unequal else equal)


def lifts() -> None:
    """Plans, and then plants each detectable lift in fresh repeats."""
    rng, n, size = np.random.default_rng(1), log.members, np.sqrt(1 + graph.producer_degree)
    metrics = {
        "Normal": 5 + np.log(size) + rng.normal(size=n),
        "Counts": rng.poisson(0.2 * size * rng.lognormal(size=n)),
        "Mostly zeros": rng.lognormal(0, 1.5, n) * (rng.random(n) < 0.1),
        "Three outliers": np.where(rng.permutation(n) < 3, 2000, rng.lognormal(size=n)),
        "Yes or no": rng.random(n) < 0.05,
    }
    values = np.column_stack(list(metrics.values())).astype(float)
    real = aa_tests.RealMetrics(
        [Metric(name, k) for k, name in enumerate(metrics)], np.ones((1, len(metrics)), bool), 1 / 3
    )
    outcomes = aa_tests.null_repeats(
        pickle.dumps(replace(graph, figures=values)), range(given.plan_repeats), config, DOSE, real=real
    )
    plans = list({row.metric: row for row in Sizing(outcomes, config).needs}.values())
    lift, found = np.array([row.detectable_lift or 0.0 for row in plans]), []
    for number in range(given.repeats):
        trial, factors, rng = fresh_trial(number)
        lifted, rate = values * (1 + lift), values[:, -1].mean()
        lifted[:, -1] = np.maximum(values[:, -1], rng.random(n) < lift[-1] * rate / (1 - rate))
        responses = np.where(arm_served(trial.cell)[:, None] > 0, lifted, values)[in_arm(trial.cell)]
        seen = play(trial, world, factors, np.zeros(n), rng, False)
        seen = replace(seen, members=replace(seen.members, values=responses))
        found.append([row.ci_low > 0 for row in analyse(seen, config, DOSE, new_edges=True).effects])
    print("| Metric | Zeros | False alarms | Detectable lift | Found |")
    for row, power in zip(plans, np.mean(found, axis=0), strict=True):
        print(
            f"| {row.metric} | {row.zero_share:.0%} | {row.false_alarm_rate:.1%} | {percent(row.detectable_lift)} |"
            f" {power:.2%} |"
        )
        figures = {"Zeros": f"{row.zero_share:.0%}", "False alarms": f"{row.false_alarm_rate:.1%}"}
        page.put(
            "lifts", [row.metric], figures | {"Detectable lift": percent(row.detectable_lift), "Found": f"{power:.1%}"}
        )


def weekly_metrics(rng: np.random.Generator, lifts: dict[str, float], treated: np.ndarray) -> np.ndarray:
    """Shape (looks, members, metrics): totals through each of three looks. Members keep their own levels throughout."""
    own = np.random.default_rng(1).normal(size=(2, log.members))
    level = np.exp(0.5 * own[0]) * (1 + graph.producer_degree) ** 0.2
    rates = {"posts": level, "replies": 0.4 * level * np.exp(0.4 * own[1]), "visits": 12 * level**0.3}
    lifted = np.transpose([rate * (1 + lifts.get(name, 0.0) * treated) for name, rate in rates.items()])
    return rng.poisson(lifted, (3, *lifted.shape)).cumsum(axis=0).astype(float)


def plans() -> None:
    """Plans a verdict. Then runs fresh experiments at the planned shares, and decides at each look."""
    names, three = ["posts", "replies", "visits"], LOOKS[:3]
    before = np.hstack(weekly_metrics(np.random.default_rng(2), {}, np.zeros(log.members)))
    at_looks = {look: [Metric(name, 3 * k + place) for place, name in enumerate(names)] for k, look in enumerate(three)}
    real = aa_tests.RealMetrics(
        at_looks[three[-1]], np.ones((1, 9), bool), 1 / 3, at_looks, other_factors(config, log.members)
    )
    both = DOSE | {"unadjusted": ESTIMATORS["unadjusted"]}
    outcomes = aa_tests.null_repeats(
        pickle.dumps(replace(graph, figures=before)), range(given.plan_repeats), config, both, real=real
    )
    print("| Lifted | Margin | Measured share | Planned, by each look | Launched, by each look |")
    for goal, lift, margin in (("posts", 0.1, 0.05), ("replies", 0.15, 0.025), (ALL_GOALS, 0.07, 0.03)):
        rules = Rules(names[:2], {"visits": margin}, [], three, 0.95)
        wanted = load_config(config.given(), [f"simulate.lifts=[{lift}]"])
        rows = [row for row in Sizing(outcomes, wanted, rules=rules).launch_chances(three) if row.metric == goal]
        if not rows[0].fits:
            print(f"| {goal} by {lift:.0%} | {margin:.1%} | no room | | |")
            continue
        shares = [f"arms.{arm}.{group}={rows[0].measured_share}" for arm in (0, 1) for group in ("measured", "shadow")]
        planned, launched = load_config(config.given(), shares), np.zeros(len(three))
        for number in range(given.repeats):
            trial, factors, rng = fresh_trial(number, planned)
            lifts = dict.fromkeys(rules.goals if goal == ALL_GOALS else [goal], lift)
            totals = np.hstack(weekly_metrics(rng, lifts, arm_served(trial.cell) > 0))[in_arm(trial.cell)]
            seen = play(trial, world, factors, np.zeros(log.members), rng, False)
            means = analyse(
                replace(seen, members=replace(seen.members, values=totals)), planned, DOSE, True
            ).headline_means
            for k, look in enumerate(three):
                results = Results({metric.name: means[str(metric.column)] for metric in at_looks[look]})
                [verdict] = decide(Evidence(config.arm_names, FIRST_DAY, look, results), rules).arms
                if verdict.verdict != "wait":
                    launched[k:] += verdict.verdict == "launch"
                    break
        chances = [
            ", ".join(f"{each:.0%}" for each in row)
            for row in ([row.planned_chance for row in rows], launched / given.repeats)
        ]
        print(
            f"| {goal} by {lift:.0%} | {margin:.1%} | {rows[0].measured_share:.1%} | {' | '.join(chances)} |",
            flush=True,
        )
        figures = {
            "Measured share": f"{rows[0].measured_share:.1%}",
            "Planned chance": chances[0],
            "Launched": chances[1],
        }
        page.put("plans", [f"{lift:.0%} in {'both goals' if goal == ALL_GOALS else goal}", f"{margin:.1%}"], figures)


with threadpool_limits(1):
    {"looks": looks, "lifts": lifts, "plans": plans}[given.study]()
