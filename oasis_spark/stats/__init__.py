"""The statistics of any A/B test, as plain functions of small sums. Nothing here uses Spark.

The data go through these in order:

    members, sums   members to regression columns, and columns to sums for each bucket
    estimators      sums to each arm's mean, with an error from `variance`
    effects         means to effects, intervals and lifts. `readout` does that for every estimator and metric
    checks          reasons to doubt those. `ledger` and `days` check the tables' rows
    segments        the effects within each level of a segment
    verdict         launch, reject, wait or invalid
    power           from A/A tests to the size that an experiment needs
"""
