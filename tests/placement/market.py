"""A small marketplace and a ranker for it, which use nothing of the product but `oasis_spark.serving`."""

import numpy as np
import pandas as pd

from oasis_spark import api

DAY, NAMES, SHOWN = "2026-03-02", ["control", "treatment"], 5
ATTENTION = np.array([1, 0.6, 0.4, 0.3, 0.2])


def settings(*overrides, bipartite=True, measured=0.1, shadow=0.05):
    arms = [{"name": name, "measured": measured, "shadow": shadow} for name in NAMES]
    given = {"name": "market", "arms": arms, "edges": {"bipartite": bipartite}, "compensation": {"method": "placement"}}
    return api.load_config(given, overrides)


def members(sellers, buyers):
    return pd.DataFrame({"member": [f"p:{k}" for k in range(sellers)] + [f"c:{k}" for k in range(buyers)]})


def requests(sellers, buyers, count, seed=0):
    """Yield each request's number, its buyer and both lists. The treatment favours every fifth seller."""
    rng = np.random.default_rng(seed)
    for number in range(count):
        candidates = np.unique(rng.integers(sellers, size=14))
        scores = rng.normal(size=len(candidates))
        ranked = [candidates[np.argsort(-scores - favour * (candidates % 5 == 0))].tolist() for favour in (0, 1.5)]
        yield number, number % buyers, dict(zip(NAMES, ranked, strict=True))


def right(run, number, buyer, lists):
    """Return the lists that the ranker asked for, and what it would show of them."""
    lists = {name: lists[name] for name in run.rankers(buyer)}
    return lists, run.merge(buyer, lists, request=f"r{number}")


def log_of(run, traffic, ranker=right):
    rows = []
    for number, buyer, lists in traffic:
        lists, shown = ranker(run, number, buyer, lists)
        columns = {"position": shown[:SHOWN]} | {f"position_{name}": lists.get(name) or [] for name in NAMES}
        for seller in dict.fromkeys(item for each in columns.values() for item in each):
            positions = [each.index(seller) + 1 if seller in each else None for each in columns.values()]
            rows.append([f"r{number}", buyer, seller, *positions])
    log = pd.DataFrame(rows, columns=["request", "consumer", "producer", *columns])
    return log.astype(dict.fromkeys(columns, "Int64"))


def views_of(log):
    shown = log.dropna(subset="position")
    return shown[["producer", "consumer"]].assign(feedback=ATTENTION[shown.position.astype(int) - 1])
