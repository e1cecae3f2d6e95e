"""Until first_fit.py calls `stand_ins` itself."""

from typing import Any

from gformula.analysis.cohort.screening import stand_ins


def natural_course_with_stand_ins(given: Any) -> Any:
    return stand_ins.natural_course_with_stand_ins(*given)
