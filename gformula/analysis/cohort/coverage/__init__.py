"""Measures bias, coverage and power on simulated cohorts like the user's own."""
