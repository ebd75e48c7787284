"""The demo: design an experiment on a made-up marketplace, play it, and read it out."""

import tempfile
import tomllib
from collections.abc import Callable
from itertools import count
from pathlib import Path

import numpy as np
from pyspark.sql import SparkSession

from oasis_spark import api
from oasis_spark.common import progress
from oasis_spark.common.arrays import Floats
from oasis_spark.common.folders import MANIFEST
from oasis_spark.common.words import number, percent
from oasis_spark.errors import InputError
from oasis_spark.experiment.runs import list_runs
from oasis_spark.report.answer import LABELS, TOTAL_EFFECT
from oasis_spark.report.text import Summary, TextTable, verdict_text
from oasis_spark.runtime.files import Store
from oasis_spark.runtime.store import store_for
from oasis_spark.serving import Run
from oasis_spark.simulation import demo
from oasis_spark.simulation.worlds.moving import FeedWorld
from oasis_spark.stats.effects import Effect, interval
from oasis_spark.stats.segments import SegmentEffect

AS_OF = "2026-01-05"
_ONE_LOOK = ["estimate.last_day=2026-01-11", 'decision.looks=["2026-01-11"]']  # the template has no dates
# The experiment is last, so that a move which is cut short is taken up again.
_LEFT_BEHIND = [
    "experiment.toml",
    "decision.toml",
    "before.csv",
    "edges.csv",
    "responses.csv",
    "feedback.csv",
    "results",
    "placement",
    "experiment",
]


def demo_settings(overrides: list[str]) -> api.Config:
    settings, overrides = tomllib.loads(demo.SETTINGS + demo.DECISION), [*_ONE_LOOK, *overrides]
    plain = api.load_config(settings | {"compensation": {"rate": settings["compensation"]["rate"]}}, overrides)
    if plain.compensation.method != "boosts":
        raise InputError(
            "The demo shows both designs, and --set changes the one with boosts. Leave its method as it is."
        )
    # Overrides can take away the pool or the targets that the demo's jitter needs.
    if not plain.compensation.enabled or plain.compensation.targets == "pilot":
        return plain
    return api.load_config(settings, overrides)


def set_aside_another_demo(store: Store, out: str, config: api.Config) -> None:
    """Move an earlier demo aside, whole, if it is from other settings or another release.

    It cannot be played again in place.
    """
    runs = list_runs(store, f"{out}/experiment")
    if [run.as_of.isoformat() for run in runs] != [AS_OF]:
        return
    played = runs[0].manifest.config
    if played.name != tomllib.loads(demo.SETTINGS)["name"] or played.recorded() == config.recorded():
        return
    place = next(path for k in count(1) if not store.exists(path := f"{out}/earlier-{k}"))
    for name in _LEFT_BEHIND:
        if store.exists(f"{out}/{name}"):
            store.rename(f"{out}/{name}", f"{place}/{name}")
    progress.note(f"{out} held a demo with other settings. It is now in {place}, which you may delete.")


def run_demo(spark: SparkSession, config: api.Config, out: str) -> Summary:
    store = store_for(spark)
    out = store.folder_for_output(out)
    # A design records its settings for every later readout, and other responses may not have the demo's goal.
    undecided = config.model_copy(
        update={"decision": None, "estimate": config.estimate.model_copy(update={"segments": [], "last_day": None})}
    )
    set_aside_another_demo(store, out, undecided)
    progress.stage("Making a marketplace")
    world = demo.marketplace()

    def leave(name: str, text: str) -> str:
        # The files are a template, so they may have become the user's own since the last demo.
        path, data = f"{out}/{name}", text.encode()
        if store.exists(path) and store.read(path) != data:
            raise InputError(f"{path}: differs from the demo's own file, and would be lost. Choose another --out.")
        store.publish(path, data)
        return path

    leave("experiment.toml", demo.SETTINGS)
    leave("decision.toml", demo.DECISION)
    leave("before.csv", demo.earlier_responses(world).to_csv(index=False, float_format="%.4f"))
    edges = leave("edges.csv", demo.edge_log(world).to_csv(index=False, float_format="%.6g"))
    design = api.design(spark, edges, undecided, as_of=AS_OF, out=f"{out}/experiment", skip_existing=True)
    progress.stage("Playing the experiment")
    groups = api.assign(spark, spark.range(world.feed.live.members).toDF("member"), config)
    played = demo.play(world, config, groups, design.boosts, design.producer_boosts)
    responses, feedback = (
        leave(f"{name}.csv", table.to_csv(index=False, float_format="%.4f"))
        for name, table in zip(("responses", "feedback"), played, strict=True)
    )
    result = api.estimate(spark, f"{out}/experiment", responses, feedback=feedback, config=config, out=f"{out}/results")

    return _against_the_truth(world, result, _with_placement(spark, world, leave, out), design, config, out)


def _with_placement(spark: SparkSession, world: FeedWorld, leave: Callable[[str, str], str], out: str) -> Effect:
    """Run the same marketplace with placement, and return its total effect. `leave` writes a file of the demo's."""
    settings, folder = leave("placement/experiment.toml", demo.PLACEMENT), f"{out}/placement/experiment"
    before = demo.earlier_responses(world).rename(columns={"engagement": "engagement_before"})
    members = leave("placement/members.csv", before.to_csv(index=False, float_format="%.4f"))
    api.design(spark, None, settings, members=members, as_of=AS_OF, out=folder, skip_existing=True)
    progress.stage("Playing it again with placement")
    with tempfile.TemporaryDirectory() as local:  # the hash gives every group, so a ranker needs only the manifest
        (Path(local) / AS_OF).mkdir()
        (Path(local) / AS_OF / MANIFEST).write_bytes(store_for(spark).read(f"{folder}/{AS_OF}/{MANIFEST}"))
        played = demo.play_placement(world, Run.current(local, AS_OF))
    responses, served = (
        leave(f"placement/{name}.csv", table.to_csv(index=False, float_format="%.4f"))
        for name, table in zip(("responses", "served"), played, strict=True)
    )
    result = api.estimate(spark, folder, responses, traits=members, served=served, out=f"{out}/placement/results")
    return Effect(*result.effects.where("estimator = 'placement'").collect()[0])


def _beside(who: str, launched: Floats, effects: list[Effect]) -> list[list[str]]:
    """Put the estimates beside the truth.

    `launched` has the expected responses of those who were read out, with shape (arms, members).
    """
    control, treatment = launched.mean(axis=1)
    truth = treatment - control
    rows = [[who, "The truth", number(truth, True), "", percent(truth / control, True)]]
    shown = [(LABELS["classic"], row) for row in effects if row.estimator == "classic"]
    for label, row in shown + [(TOTAL_EFFECT, row) for row in effects if row.headline]:
        rows.append(["", label, number(row.effect, True), interval(row), percent(row.lift, True)])
    return rows


def _against_the_truth(
    world: FeedWorld, result: api.Estimate, placed: Effect, design: api.Design, config: api.Config, out: str
) -> Summary:
    launched, audience = world.launched_responses[:, 0], world.feed.log.producer_degree
    rows = _beside("Everyone", launched, [Effect(*row) for row in result.effects.collect()])
    rows.append(["", "With placement", number(placed.effect, True), interval(placed), percent(placed.lift, True)])
    by_level = [SegmentEffect(**row.asDict()) for row in result.segments.collect()] if result.segments else []
    levels = list(dict.fromkeys(row.level for row in by_level if row.segment == "producer_size"))
    starts = [int(level.split()[0]) for level in levels[1:]]
    for k, level in enumerate(levels):
        mine = np.searchsorted(starts, audience, side="right") == k
        size = "Small creators" if k == 0 else "Large creators" if k == len(starts) else "Mid-sized"
        rows += _beside(f"{size} ({level})", launched[:, mine], [row for row in by_level if row.level == level])
    lines = ["What does showing small creators more often do to engagement? A creator's size is its audience."]
    details = [
        "The truth is known because the marketplace is simulated. The total effect is our estimate, from boosts.",
        f"Our other design, placement, needs no log. The same experiment with it is in {out}/placement.",
        f"Reports: {design.path}/report.html and {out}/results/report.html",
        f"The inputs in {out} are a template for your own.",
        *(f"\n{verdict_text(verdict)}" for verdict in result._summary.verdicts),
    ]
    headers = ["", "", "Effect", f"{config.estimate.confidence:.0%} interval", "Lift"]
    return Summary(lines, TextTable(headers, rows, 2), details)
