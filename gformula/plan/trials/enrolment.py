from gformula.populations.enrolment import Enrolled as Enrolled  # TEMPORARY
