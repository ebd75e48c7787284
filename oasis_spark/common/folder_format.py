"""The names in an experiment's folder. The jobs that write it and the rankers that read it share them."""

import re

FORMAT_VERSION = 1
RUN_NAME = re.compile(r"\d{4}-\d\d-\d\d")
MANIFEST = "manifest.json"
TABLES = ("members", "edges", "boosts", "producers")  # which every run has
PRODUCER_BOOSTS = "producer_boosts"
SWAPS = "_swaps"
REPLACED = "_replaced"  # has a folder for each run that --overwrite took down
