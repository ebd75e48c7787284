"""Arguments in, summary out, errors to exit statuses."""
