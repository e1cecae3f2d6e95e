from gformula.populations.timeline import TrialTimeline as TrialTimeline  # TEMPORARY
