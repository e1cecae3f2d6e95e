"""Forwards to the new place, until every importer has moved."""

from gformula.intake.records.linking import Linked

__all__ = ["Linked"]
