"""Small things that every layer uses: array types, limits, words and numbers, and the names in a run's folder."""
