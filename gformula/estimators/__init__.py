"""Estimators: completed data in, named numbers out."""
