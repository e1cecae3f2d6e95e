"""Forwards to the new place, until every importer has moved."""

from gformula.intake.records.selecting import DatedTables

__all__ = ["DatedTables"]
