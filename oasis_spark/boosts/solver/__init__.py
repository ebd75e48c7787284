"""The design's mathematics, on arrays. It needs NumPy, OSQP and Numba, and no Spark.

targets              edges to each producer's target, and a solution to boosts
problem              the variables, packed
loop                 the iterations and their certified stop
blocks, projection   the two kinds of step
"""
