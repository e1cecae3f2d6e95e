"""Forwards to the new place, until every importer has moved."""

from gformula.spec.data import Grid

__all__ = ["Grid"]
