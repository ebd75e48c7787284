"""Who is in which group: members' ids, the hashes of those, and the cells that follow. Both jobs and the ranker use it.

cells       a group and an arm as one integer, and the shares that the settings give each
columns     ids, hashes and cells, as Spark columns
arrow_ids   ids and hashes for tasks, on Arrow arrays
"""
