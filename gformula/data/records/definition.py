"""Forwards to the new place, until every importer has moved."""

from gformula.spec.records import Definition

__all__ = ["Definition"]
