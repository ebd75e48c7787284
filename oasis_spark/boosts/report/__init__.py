"""What boosts add to the summaries and the reports."""
