"""What every job needs of Spark and its file systems: files, caching, and the driver's memory."""
