"""How often `init` is right, asks and is wrong, on made-up wide logs with decoy columns. None of it needs Spark."""

import argparse
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator
from page import parse

from oasis_spark.drafting.columns import choose_ids, choose_numbers, choose_time, with_requests
from oasis_spark.drafting.evidence import Evidence, Sampled
from oasis_spark.errors import InputError

USUAL = {
    "consumer": ["user_id", "viewer_id", "memberId", "buyer_key", "customer_id", "uid"],
    "maker": ["author_id", "sellerId", "creator_uuid", "shop_id", "post_author_id", "author_user_id"],
    "item": ["item_id", "post_id", "listingId", "product_id", "video_id"],
    "request": ["request_id", "srch_id", "impression_id", "reqId"],
    "time": ["ts", "event_time", "shown_at", "date_time"],
}
UNUSUAL = {
    "consumer": ["cust_id", "traveller_id", "pid"],
    "maker": ["brand_id", "org_id", "restaurant_id"],
    "item": ["prop_id", "dish_id", "doc_id"],
    "request": ["call_id", "trace_id", "rid"],
    "time": ["ts", "when"],
}
DECOYS = {
    "session": ["session_id", "visit_id"],
    "country": ["visitor_location_country_id", "user_country_id", "country"],
    "postcode": ["user_zip", "postcode"],
    "device": ["device_type", "user_device_id"],
    "destination": ["srch_destination_id", "query_id"],
    "position": ["position", "rank"],
    "category": ["item_category_id", "category"],
    "maker_country": ["seller_country_id", "author_region"],
    "price": ["price_usd", "item_price"],
    "cents": ["price_cents"],
    "quality": ["author_quality_score", "new_seller_score", "prop_review_score"],
    "intent": ["srch_query_affinity_score", "user_score"],
    "signup": ["user_signup_date", "member_since"],
    "published": ["created_at", "published_at"],
    "clicked": ["clicked", "label"],
}
SCORES = [("prod_score", "cand_score"), ("score", "new_score"), ("score_v1", "score_v2"), ("p_control", "p_treatment")]


@dataclass(frozen=True)
class Shape:
    names: dict[str, list[str]] | None  # None numbers the columns
    absent: tuple[str, ...] = ()
    renamed: tuple[tuple[str, str], ...] = ()  # to mislead


SHAPES = {
    "Usual names": Shape(USUAL),
    "Usual names, and no request id": Shape(USUAL, ("request", "session")),
    "Items, and no column for their makers": Shape(USUAL, ("maker",)),
    "Ids with unusual names": Shape(UNUSUAL, ("maker",)),
    "Items and makers, both with unusual names": Shape(UNUSUAL),
    "Items with a usual name, and makers with an unusual one": Shape(USUAL | {"maker": UNUSUAL["maker"]}),
    "No column for the consumer": Shape(USUAL, ("consumer",)),
    "The maker is called `user_id`": Shape(USUAL, (), (("maker", "user_id"), ("consumer", "viewer_id"))),
    "The same, and no request id": Shape(
        USUAL, ("request", "session"), (("maker", "user_id"), ("consumer", "seen_by"))
    ),
    "A country is called `account_id`": Shape(USUAL, (), (("country", "account_id"),)),
    "Columns with only numbers for names": Shape(None),
}


def make_log(rng: Generator) -> pd.DataFrame:
    """Return a log with every column, each named for what it is."""
    consumers, makers = int(rng.integers(300, 5_000)), int(rng.integers(150, 2_000))
    items, per_request = makers * int(rng.integers(2, 10)), int(rng.choice([5, 10, 30]))
    sessions, days = int(rng.integers(500, 1_500)), int(rng.choice([1, 3, 14]))
    of_session = (rng.random(sessions) ** 2 * consumers).astype(int)
    start = 20_500 * 86_400 + rng.integers(days * 86_400 - 3_600, size=sessions)
    of_request = np.repeat(np.arange(sessions), rng.integers(1, 4, sessions))
    request = np.repeat(np.arange(len(of_request)), per_request)
    session, item = of_request[request], (rng.random(len(request)) ** rng.uniform(1, 3) * items).astype(int)
    consumer, maker = of_session[session], rng.integers(makers, size=items)[item]

    def fact(owner: np.ndarray, values: int) -> np.ndarray:
        return (rng.random(owner.max() + 1) ** 2 * values).astype(int)[owner]

    def moment(seconds: np.ndarray) -> np.ndarray:
        return seconds.astype("datetime64[s]")

    score = rng.lognormal(size=len(request))
    return pd.DataFrame(
        {
            **{"request": request, "session": session, "consumer": consumer, "maker": maker, "item": item},
            "time": moment(start[session] + fact(request, 3_600)),
            **{"country": fact(consumer, int(rng.integers(3, 25))), "postcode": fact(consumer, 2_000)},
            **{"device": fact(session, 4), "destination": fact(request, 1_000)},
            "position": np.tile(np.arange(1, per_request + 1), len(of_request)),
            **{"category": fact(item, int(rng.integers(5, 300))), "maker_country": fact(maker, 150)},
            **{"price": fact(item, 10_000) / 100 + 0.99, "cents": fact(item, 10_000)},
            **{"quality": fact(maker, 1_000) / 999, "intent": fact(request, 1_000) / 999},
            "signup": moment((19_000 + fact(consumer, 1_400)) * 86_400),
            "published": moment(20_400 * 86_400 + fact(item, 100 * 86_400)),
            "clicked": (rng.random(len(request)) < 0.05).astype(int),
            **{"control": score, "treatment": score * rng.lognormal(0, 0.3, len(request))},
        }
    )


def shaped(shape: Shape, rng: Generator) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return a log with most of the decoys, in any order, and what each of its columns is called."""
    log = make_log(rng)
    kept = [role for role in log if role not in shape.absent and (role not in DECOYS or rng.random() < 0.7)]
    kept = list(rng.permutation(list(dict.fromkeys([*kept, *dict(shape.renamed)]))))
    names = {role: f"c{k}" for k, role in enumerate(kept)}
    if shape.names:
        scores = dict(zip(("control", "treatment"), SCORES[rng.integers(len(SCORES))], strict=True))
        names = {role: scores.get(role) or str(rng.choice((shape.names | DECOYS)[role])) for role in kept}
    names |= dict(shape.renamed)
    return log[kept].rename(columns=names).sample(frac=1, random_state=rng), names


def _sampled(column: pd.Series) -> Sampled:
    values = pd.util.hash_array(column.to_numpy().astype(float) + 0.25).view(np.int64)
    if column.dtype.kind == "M":
        return Sampled(values, days=column.to_numpy().astype("datetime64[D]").astype(np.int64))
    return Sampled(values, is_number=True, has_fractions=column.dtype.kind == "f")


def outcome(log: pd.DataFrame, names: dict[str, str]) -> str:
    """Say what `init` makes of a log. It is wrong if it takes any wrong column, even where it asks for another."""
    evidence = with_requests(Evidence("log", "edges", {name: _sampled(log[name]) for name in log}), None)
    try:
        ids = choose_ids(evidence, {})
        if ids != {"producer": names.get("maker", names["item"]), "consumer": names.get("consumer")}:
            return "Wrong"
        if choose_time(evidence, ids.values()) != names["time"]:
            return "Wrong"
        scores = choose_numbers(evidence, ids, [None, None]).scores
        return "Right" if scores == [names["control"], names["treatment"]] else "Wrong"
    except InputError:
        return "Asks"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    given, page = parse(parser)
    rng = np.random.default_rng(given.seed)
    for name, shape in SHAPES.items():
        counts = Counter(outcome(*shaped(shape, rng)) for _ in range(given.repeats))
        figures = {each: f"{counts[each] / given.repeats:.1%}" for each in ("Right", "Asks", "Wrong")}
        print(f"| {name} | {' | '.join(figures.values())} |", flush=True)
        page.put("drafts", [name], figures)
