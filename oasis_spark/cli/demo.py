"""The demo: design an experiment on a made-up marketplace, play it, and read it out."""

import tomllib

from pyspark.sql import SparkSession

from oasis_spark import api, progress
from oasis_spark.errors import InputError
from oasis_spark.inference.effects import Effect
from oasis_spark.report import words
from oasis_spark.simulation import demo
from oasis_spark.tables.store import store_for

AS_OF = "2026-01-05"


def demo_settings(overrides: list[str]) -> api.Config:
    return api.load_config(tomllib.loads(demo.SETTINGS), overrides)


def run_demo(spark: SparkSession, config: api.Config, out: str) -> words.Summary:
    store = store_for(spark)
    out = store.folder_for_output(out)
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
    edges = leave("edges.csv", demo.edge_log(world).to_csv(index=False, float_format="%.6g"))
    design = api.design(spark, edges, config, as_of=AS_OF, out=f"{out}/experiment", overwrite=True)
    progress.stage("Playing the experiment")
    played = demo.play(world, design.members, design.edges, config.arm_names)
    responses, feedback = (
        leave(f"{name}.csv", table.to_csv(index=False, float_format="%.4f"))
        for name, table in zip(("responses", "feedback"), played, strict=True)
    )
    result = api.estimate(spark, f"{out}/experiment", responses, feedback=feedback, out=f"{out}/results")

    truth = world.truth[1] - world.truth[0]
    rows = [["The truth", words.number(truth, True), "", words.percent(truth / world.truth[0], True)]]
    effects = [Effect(*row) for row in result.effects.collect()]
    shown = [("Classic A/B test", row) for row in effects if row.estimator == "classic"]
    for label, row in shown + [("OASIS", row) for row in effects if row.headline]:
        rows.append([label, words.number(row.effect, True), words.interval(row), words.percent(row.lift, True)])
    lines = ["What does showing small creators more often do to engagement?"]
    details = [
        *words.design_summary(design.manifest).lines,
        f"Reports: {design.path}/report.html and {out}/results/report.html",
        f"The inputs in {out} are a template for your own.",
    ]
    return words.Summary(
        lines, words.Grid(["", "Effect", f"{config.estimate.confidence:.0%} interval", "Lift"], rows), details
    )
