"""Spark: an experiment's tables, reduced to small aggregates."""
