"""The Spark side of designing boosts. `job` has the steps in order, and `boosts.solver` does the mathematics.

Each step is a module, beside a `_tasks` module with what executors run for it: `graph`, `targets`, `solve`,
`factors` and `replay`.
"""
