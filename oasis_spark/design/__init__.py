"""What `design` does for every kind of design: it checks the experiment's history, and publishes a run.

Start at `job`.
"""
