"""Forwards to the new place, until every importer has moved."""
