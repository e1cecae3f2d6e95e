"""Forwards to the new place, until every importer has moved."""

from gformula.data.cohort import cohort_frame

__all__ = ["cohort_frame"]
