"""Limits on a design. A run that passes one is not published."""

from oasis_spark.config import Config
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import Moves
from oasis_spark.notices import Notice, warn


def check_edge_count(edges: int, previous: int, config: Config) -> list[Notice]:
    least = config.guardrails.min_edge_ratio
    message = f"The graph has {edges:,} edges where the last run had {previous:,}, which is under {least:.0%} of them."
    return [warn("too_few_edges", message)] if edges < least * previous else []


def enforce_moves(moves: Moves, config: Config) -> None:
    for key, cap, found in (
        ("max_mean_move", config.guardrails.max_mean_move, moves.mean),
        ("max_move", config.guardrails.max_move, moves.max),
    ):
        if cap is not None and found > cap:
            raise InputError(
                f"guardrails.{key} is {cap:g}, but this design would move compensating consumers by {found:.3g}. "
                "Nothing was published. Narrow the risk bounds, or raise the guardrail."
            )
