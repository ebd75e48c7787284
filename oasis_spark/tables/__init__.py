"""Reading users' tables and settings files."""
