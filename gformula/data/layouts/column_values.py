"""Forwards to the new place, until every importer has moved."""

from gformula.intake.column_values import ColumnValues, Packed

__all__ = ["ColumnValues", "Packed"]
