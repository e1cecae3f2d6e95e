"""Imputers for a flat table."""
