"""Limits on input, set well above real use so that a wrong file gets a quick refusal, and one to warn at."""

SETTINGS_BYTES = 1_000_000
LINE_BYTES = 1_000_000
KEY_PARTS = 16  # of a dotted key in the settings
SQL_DEPTH = 100  # of the brackets in a score_sql
SQL_OPERATORS = 2_000
ID_BYTES = 1_000_000
ZIP_RATIO = 200  # of a gzipped file that unzips to over 64 MB
JSON_DEPTH = 50
JSON_KEYS = 5_000  # distinct, at any depth
COLUMNS = 2_000
TABLES = 20  # of responses, and of traits
ARMS = 16
METRICS = 200
PERCENTILES = 20
COVARIATES = 50
MODERATORS = 10
MODERATOR_LEVELS = 6  # of one that is text, the commonest included
FEEDBACK_KINDS = 4
SEGMENTS = 30
LEVELS = 50  # of one segment, besides the one that the others are merged into
LEVEL_RESULTS = 20_000  # levels × metrics × treatment arms
LOOKS = 100
POSITIONS = 1_000  # of a feed, in a replay
WEEKS = 104  # that are read out by themselves
DAYS = 3_660  # from the first run. Rows dated later are checked as if they were of that day
BOOTSTRAP_DRAWS = 20_000
WHOLE_FILE_BYTES = 500_000_000  # of a text file that cannot be split at line ends

FEW_NEW_EDGES = 0.02  # up to this share of feedback on new pairs, the design's edges describe the experiment
MANY_NEW_EDGES = 0.1  # the share of exposure or of feedback on pairs that a design lacks, above which we warn
