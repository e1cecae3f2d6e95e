"""Forwards to the new place, until every importer has moved."""

from gformula.data.cohort import Cohort
from gformula.data.provenance import Provenance
from gformula.data.request import Request
from gformula.intake import assemble as moved
from gformula.intake.rows import Rows


def assemble(rows: Rows, request: Request, _: object) -> tuple[Cohort, Provenance]:
    return moved.assemble(rows, request)
