"""Which strategies and times a report features, where there are too many to show everywhere."""

import numpy as np

from gformula.reporting.best import looks_best
from gformula.reporting.view import View, once_per_view
from gformula.spec.specification import NATURAL_COURSE

MOST_STRATEGIES, MOST_HORIZONS, USUAL_HORIZONS = 6, 6, 3


@once_per_view
def featured(view: View) -> list[str]:
    """The reference, a sweep's ends and its best-looking member, and an even choice of the rest."""
    every = view.facts.strategies
    if len(every) <= MOST_STRATEGIES:
        return every
    chosen, others = {view.facts.reference, NATURAL_COURSE}, list(every)
    for family in view.analysis.families:
        members = list(family.members)
        best = looks_best(view, family) if "best" in view.tables else None
        inner = best if best and best in members[1:-1] else members[len(members) // 2]
        chosen |= {members[0], inner, members[-1]}
        others = [name for name in others if name not in family.members]
    others = [name for name in others if name not in chosen]
    room = max(MOST_STRATEGIES - len(chosen.intersection(every)), 2)
    chosen.update(others[place] for place in _spread(len(others), room))
    return [name for name in every if name in chosen]


def _spread(count: int, most: int) -> list[int]:
    return sorted({round(place) for place in np.linspace(0, count - 1, min(count, most))})


@once_per_view
def with_featured(view: View) -> View:
    is_all = len(featured(view)) == len(view.facts.strategies)
    return view if is_all else view.showing(featured(view))


def choice_in_words(view: View) -> str:
    """For a caption."""
    shown, every = len(featured(view)), len(view.facts.strategies)
    return "" if shown == every else f" Only {shown} of the {every} strategies are shown."


def horizons(view: View) -> list[float]:
    """The times that were asked for, or a few that divide follow-up evenly."""
    rows = view.select(view.measure, estimator=None, subgroup="", method=None)
    rows = rows.drop_duplicates("time").sort_values("time")
    times, ends = rows["time"].to_numpy(), rows["interval_end"].fillna(rows["time"]).to_numpy()
    if len(times) <= (MOST_HORIZONS if view.analysis.estimation.times else USUAL_HORIZONS):
        return list(times)
    targets = np.linspace(view.facts.starts_at, ends[-1], USUAL_HORIZONS + 1)[1:]
    return list(np.unique(times[np.abs(ends[:, None] - targets).argmin(axis=0)]))
