"""The graphs that several studies share, as the validation page names them."""

import argparse
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from oasis_spark.simulation.worlds.graph import ArrayGraph, from_pairs, heavy_tailed

Generated = dict[str, Callable[[], ArrayGraph]]  # those that a study offers, by name


def sparse() -> ArrayGraph:
    return heavy_tailed(20_000, 15, 1)


def dense() -> ArrayGraph:
    return heavy_tailed(5_000, 60, 2)


def large() -> ArrayGraph:
    return heavy_tailed(100_000, 10, 3)


def movietweetings(path: str) -> ArrayGraph:
    """Films are producers, and ratings are scores."""
    rows = pd.read_csv(path, sep=":", header=None, usecols=[0, 2, 4], names=["user", "film", "rating"])
    film, films = pd.factorize(rows.film, sort=True)
    rows = rows.assign(film=film, user=len(films) + pd.factorize(rows.user, sort=True)[0]).sort_values(["user", "film"])
    graph = from_pairs(rows.user.max() + 1, rows.film.to_numpy(), rows.user.to_numpy())
    side = (np.arange(graph.members) >= len(films)).astype(int)
    return replace(graph.scored(rows.rating.to_numpy(float)), side=side)


def add_graph_argument(parser: argparse.ArgumentParser, generated: Generated) -> None:
    parser.add_argument("graph", help=f"{', '.join(generated)}, or the path of MovieTweetings' ratings.dat")


def load_graph(argument: str, generated: Generated) -> ArrayGraph:
    return generated[argument]() if argument in generated else movietweetings(argument)


def graph_name(argument: str) -> str:
    """A generated graph is given by its name, and the real one by its path."""
    return argument.capitalize() if argument.isalpha() else "MovieTweetings"
