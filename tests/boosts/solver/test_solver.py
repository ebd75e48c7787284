from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from oasis_spark.boosts.design import solve_tasks
from oasis_spark.boosts.solver import loop, projection
from oasis_spark.boosts.solver.loop import SolverOptions, minimise, solve_whole
from oasis_spark.boosts.solver.problem import Part
from oasis_spark.runtime.shards.packing import Shard
from oasis_spark.simulation.trials import build_problem, design_in_memory, draw_cells
from tests.support import clarabel_optimum, config, uneven_graph

METHODS = ["osqp", "projection"]


def random_part(seed, sigma):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 12)
    base = rng.lognormal(0, sigma, n + 1)
    base[-1] *= rng.integers(2)  # half the time, every parent is measured
    base /= base.sum()
    bounds = (rng.choice([0, 0.5, 1]), rng.choice([1, 2, 10]), rng.choice([0, 0.2, 1]), rng.choice([1, 5]))
    strength = rng.lognormal(0, sigma, n)
    return Part.pack(
        np.zeros(n, int), np.arange(n), strength, base[:n], np.full(n, base[-1]), strength * base[:n], bounds
    ), rng


@given(st.integers(0, 10**6), st.sampled_from([1, 8]))
def test_projection_is_feasible_at_any_scale(seed, sigma):
    part, rng = random_part(seed, sigma)
    x = projection.project(part, rng.normal(size=len(part.base)) * 10.0 ** rng.integers(-3, 12), 1 / part.strength**2)
    assert part.low[0] - 1e-12 <= x.sum() <= part.high[0] + 1e-12
    assert (x >= part.r_min * part.base - 1e-15).all()
    assert (x <= part.r_max * part.base + 1e-15).all()


@given(st.integers(0, 10**6))
def test_projection_matches_bisection(seed):
    part, rng = random_part(seed, 1)
    point, step_size = rng.normal(size=len(part.base)), rng.lognormal(size=len(part.base))

    def at(t):
        return np.clip(point - t * step_size, part.r_min * part.base, part.r_max * part.base)

    wanted, low, high = np.clip(at(0).sum(), part.low[0], part.high[0]), -1e4, 1e4
    for _ in range(80):
        middle = (low + high) / 2
        low, high = (middle, high) if at(middle).sum() > wanted else (low, middle)
    np.testing.assert_allclose(projection.project(part, point, step_size), at(low), atol=1e-9)


@given(st.integers(0, 10**6))
def test_greedy_fill_matches_a_linear_program(seed):
    part, rng = random_part(seed, 1)
    residual = rng.normal(size=len(part.base)).round(1)
    gain, ones = residual * part.strength, np.ones(len(part.base))
    box = np.c_[part.r_min * part.base, part.r_max * part.base]
    best = optimize.linprog(-gain, [ones, -ones], [part.high[0], -part.low[0]], bounds=box)
    assert projection.max_gain(part, residual) == pytest.approx(-best.fun - gain @ part.base, abs=1e-7)


class InPieces:
    """The executors' own steps, with a list in place of an RDD."""

    def __init__(self, whole, pieces, options):
        consumer = np.repeat(np.arange(len(whole.low)), np.diff(whole.starts))
        others = (whole.high - np.add.reduceat(whole.base, whole.starts[:-1]))[consumer] / 0.8
        columns = consumer, whole.producer, whole.strength, whole.base, others, whole.mass[whole.producer]
        parts = [Part.pack(*(c[consumer % pieces == k] for c in columns), (0, 10, 0.2, 5)) for k in range(pieces)]
        self.states = [Shard(k, [("part", part)]) for k, part in enumerate(parts)]
        self.options, self.cuts = options, np.array([0, 50, len(whole.producers) + 1])
        self.iteration = 0

    def propose(self, residual, momentum):
        self.iteration += 1
        self.proposal = [
            Shard(
                state.number,
                (state | solve_tasks.step(state, residual, momentum, self.options, self.iteration)).items(),
            )
            for state in self.states
        ]
        pieces = [piece for state in self.proposal for piece in solve_tasks.scatter(state, self.cuts)]
        slices = dict(solve_tasks.gather(pieces, self.cuts))
        total = np.r_[slices[0], slices[1]]
        return total[:-1], total[-1]

    def accept(self):
        self.states = self.proposal


@pytest.mark.parametrize("seed", range(3))
def test_both_methods_reach_clarabels_optimum_in_one_part_and_in_eight(seed):
    graph, settings = uneven_graph(1500, seed), config(arms=3)
    cell = draw_cells(graph, settings, np.random.default_rng(seed))
    optimum, problem = clarabel_optimum(graph, cell, settings.risk), build_problem(graph, cell, settings)
    for method in METHODS:
        solver = config(f"solver.method={method}").solver
        options = SolverOptions(method, None, solver.stop_at, solver.max_iterations)
        whole = solve_whole(problem.part, problem.gap, problem.fixed, options)[1]
        for outcome in (whole, minimise(problem.gap, problem.fixed, InPieces(problem.part, 8, options), options)):
            assert optimum > problem.fixed + 0.01 * outcome.objective_start, "the bounds must bind"
            assert outcome.status == "converged"
            assert outcome.lower_bound <= optimum * (1 + 1e-7)
            assert optimum * (1 - 1e-7) <= outcome.objective <= optimum + solver.stop_at * outcome.objective_start
            assert (np.diff([objective for objective, _ in outcome.history]) <= 0).all()


def test_large_partitions_reach_a_tight_tolerance_with_few_sweeps(monkeypatch):
    graph, settings = uneven_graph(1500, 0), config(arms=3)
    cell = draw_cells(graph, settings, np.random.default_rng(0))
    optimum, problem = clarabel_optimum(graph, cell, settings.risk), build_problem(graph, cell, settings)
    options, sweeps = SolverOptions("osqp", None, 1e-5, 1000), Mock(wraps=loop.make_step)
    monkeypatch.setattr(loop, "CHEAP_SWEEP", 0)
    monkeypatch.setattr(loop, "make_step", sweeps)
    outcome = minimise(problem.gap, problem.fixed, InPieces(problem.part, 8, options), options)
    assert outcome.status == "converged"
    assert outcome.objective == pytest.approx(optimum, abs=1e-5 * outcome.objective_start)
    assert len(outcome.history) > 4
    assert sweeps.call_count == 8 * len(outcome.history).bit_length()


@pytest.mark.parametrize("method", METHODS)
def test_the_design_does_not_depend_on_the_units_of_strength(method):
    from dataclasses import replace

    graph, settings = uneven_graph(500, 0), config(f"solver.method={method}", arms=3)
    cell = draw_cells(graph, settings, np.random.default_rng(0))
    served = [
        design_in_memory(replace(graph, strength=graph.strength * unit), cell, settings).served
        for unit in (1, 1e-9, 1e9)
    ]
    np.testing.assert_allclose(served[1:], [served[0]] * 2, atol=1e-7)


def test_an_iteration_limit_is_reported():
    graph, settings = uneven_graph(500, 0), config(arms=3)
    problem = build_problem(graph, draw_cells(graph, settings, np.random.default_rng(0)), settings)
    _, outcome = solve_whole(problem.part, problem.gap, problem.fixed, SolverOptions("projection", None, 1e-9, 1))
    assert outcome.status == "iteration_limit"
    assert len(outcome.history) == 1
