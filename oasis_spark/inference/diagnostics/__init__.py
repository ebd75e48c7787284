"""Reasons to doubt a readout. Each check returns what it found, and warnings that say what to do."""
