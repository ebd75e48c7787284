"""Reading users' tables, and keeping the experiment folder."""
