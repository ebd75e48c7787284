"""Spark: groups, probabilities, targets, the outer loop, boosts and the audit."""
