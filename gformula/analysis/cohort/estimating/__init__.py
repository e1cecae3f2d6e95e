"""Fits the original data, replicates, and makes the tables of estimates."""
