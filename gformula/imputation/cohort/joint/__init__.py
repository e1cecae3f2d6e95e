"""Imputation from the product of the analysis's own models. See docs/joint-imputer.md."""
