"""From an analysis and its files to all that the first fit needs."""
