"""Statistics as plain functions of small aggregates, with no Spark.

The data go this way: `feedback` and `doses` (edges to each member's doses), `members`, `encoder` (members to regression
columns), `sums` (columns to sums for each bucket), `estimators` (sums to arms' means), `effects`, `readout`.
"""
