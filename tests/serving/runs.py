"""Run folders written by hand, with only what a ranker reads."""

import json
import uuid

import pyarrow as pa
import pyarrow.parquet as pq

from tests.support import ROOT

CASES = json.loads((ROOT / "oasis_spark" / "serving" / "cases.json").read_text(encoding="utf-8"))
_TYPES = {"boost": pa.float64(), "in_pool": pa.bool_()}


def write_run(folder, date, case):
    """`case` is like one of the runs in cases.json. The manifest comes last, and all at once."""
    run = folder / date
    tables = {name: case[name] for name in ("members", "boosts", "producer_boosts") if name in case}
    for name, rows in tables.items():
        (run / name).mkdir(parents=True)
        (run / name / "_SUCCESS").touch()
        for k, part in enumerate(filter(None, (rows[::2], rows[1::2]))):
            schema = pa.schema({column: _TYPES.get(column, pa.string()) for column in part[0]})
            pq.write_table(pa.Table.from_pylist(part, schema), run / name / f"part-{k}.parquet")
    counts = {name: len(rows) for name, rows in tables.items()}
    manifest = {"format_version": 1 if "boosts" in case else 2, "run_id": uuid.uuid4().hex, "counts": counts}
    (run / "partial").write_text(json.dumps(manifest | {key: case[key] for key in ("settings", "assignment")}))
    if case.get("stopped"):
        (folder / "stopped.json").write_text("{}")
    (run / "partial").rename(run / "manifest.json")
    return run
