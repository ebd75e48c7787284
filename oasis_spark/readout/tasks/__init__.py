"""What executors run for a readout: functions of one shard's tables, in NumPy and Arrow, with no Spark.

No id gets this far. A member is known by its `key`, a 64-bit hash of its id, which also gives its home shard. A dated
row is known by its `stretch`: how many of the earlier days that are read out come before it.

    ledger           a first look at each table: its rows by reason, by day and by group
    column_signs     in the same look, what a sample of the rows shows about each column
    responses        rows to parts of each member's totals, and those to totals through any day
    feedback_pairs   the same for each pair, and then what each producer received
    edges            the runs' edges, in shards of whole pairs, to sums for each producer
    settling         all of that arrives in the members' homes
    survey           a sample of it, for what must be fixed first
    members          for each `Point` that is read out, a row for each member
    counting         those rows to their census
    summing          those rows to what the estimators need

`points` says what they need to know of a day, and `rows` turns tables into the arrays of `stats`.
"""
