"""Imputation from the product of the analysis's own models."""
