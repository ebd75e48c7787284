"""The statistics of boosts: what each producer got, the estimators that correct for it, and their checks.

Nothing here uses Spark. `dose` is the default estimator, and `importance` is the paper's.
"""
