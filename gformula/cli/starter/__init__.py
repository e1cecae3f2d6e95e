"""Writes a first analysis file from guesses about the data."""
