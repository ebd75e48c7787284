"""Statistics as plain functions of small aggregates. NumPy and SciPy only."""
