"""Marginal structural models, fitted with stabilised weights."""
