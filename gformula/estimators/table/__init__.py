"""Estimators for a flat table, with one row per person."""
