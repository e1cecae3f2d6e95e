"""A sequence of trials: when they start, who is in them, and the plan in their own time."""
