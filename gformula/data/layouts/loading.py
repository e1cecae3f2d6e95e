"""Forwards to the new place, until every importer has moved."""

from gformula.intake.loading import Layout, of_people
from gformula.intake.loading import load_rows as load_records

__all__ = ["Layout", "load_records", "of_people"]
