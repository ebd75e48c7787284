"""The Spark side of `estimate`, for any kind of design. `job` has the steps in order, and `stats` does the statistics.

A module whose name ends in `_tasks` holds what executors run. `plugin` says what a kind of design may add.
"""
