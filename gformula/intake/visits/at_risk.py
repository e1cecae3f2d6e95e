"""Finds the intervals of a grid in which each person with dated follow-up is at risk."""

import numpy as np

from gformula.errors import InputError, count_of
from gformula.intake.rows import people_in
from gformula.intake.visits.events import any_of
from gformula.intake.visits.follow_up import FollowUp
from gformula.numerics.arrays import Array, last_rows

TIE = 1e-9  # times on the grid's scale are rounded to this
NOTABLE_OVERSTATEMENT = 0.025  # of the hazard over all intervals
NOTABLE_ERROR = 0.05  # of the hazard in one


def _first_intervals(follow_up: FollowUp) -> Array:
    """Give each person's first interval.

    A late entrant waits for the next to begin, having had to survive part of the one they enter in.
    """
    grid = follow_up.grid
    return np.where(follow_up.entry <= grid.begins, 0, np.searchsorted(grid.edges, follow_up.entry))


def ever_at_risk(follow_up: FollowUp) -> Array:
    """Flag the people who are still there when an interval of their follow-up begins."""
    grid, entry, exit_ = follow_up.grid, follow_up.entry, follow_up.exit
    first = np.maximum(_first_intervals(follow_up), grid.history)
    begins = np.append(grid.edges[:-1], np.inf)[np.minimum(first, len(grid.limits) - 1)]
    kept: Array = ((exit_ > begins) | (entry == begins)) & (exit_ >= entry)
    if not (kept & (first == grid.history)).any():
        raise InputError(
            f"nobody is at risk at {grid.begins:g} {grid.unit}, where follow-up begins: entries "
            f"run from {entry.min():.4g} and exits up to {exit_.max():.4g}. Change 'limits'. "
            f"{_unit_advice(follow_up)}"
        )
    if not kept.all():
        events = count_of(int((any_of(follow_up.events) & ~kept).sum()), "event")
        follow_up.rows.note(
            "people_left_out",
            f"Left out: {people_in(~kept)}, with {events}, who were not under follow-up at the "
            "start of any interval.",
        )
    return kept


def _unit_advice(follow_up: FollowUp) -> str:
    """Say which units are in use, for a message whose cause may be a wrong one."""
    grid = follow_up.grid
    if follow_up.are_dates:
        return f"'limits' are in {grid.unit}."
    return (
        f"'limits' are in {grid.unit}, and the data's numbers are read as {grid.recorded_in}. If "
        'they are something else, say so in [visits], as in recorded_in = "years".'
    )


class AtRisk:
    """The rows of the grid: one for each person and interval, in that order."""

    def __init__(self, follow_up: FollowUp) -> None:
        self.follow_up, self.grid, self.note = follow_up, follow_up.grid, follow_up.rows.note
        grid, limits, exit_ = self.grid, self.grid.edges, follow_up.exit
        # By person. An exit on a limit closes the interval that ends there.
        self.first = first = _first_intervals(follow_up)
        entry = np.maximum(first, grid.history)
        self.last = last = np.clip(np.searchsorted(limits, exit_) - 1, entry, len(limits) - 2)
        self.events = {name: had & (exit_ <= limits[-1]) for name, had in follow_up.events.items()}
        stayed = np.minimum((exit_ - limits[last]) / np.diff(limits)[last], 1)
        self.share = np.where(any_of(self.events), 1.0, stayed)  # of their last interval
        self.censored = self.share < (1.0 if grid.censoring == "interval" else 0.5) - TIE
        lengths = last - first + 1
        self.offset = np.cumsum(lengths) - lengths  # where their rows begin
        # By row.
        self.person = person = np.repeat(np.arange(len(lengths)), lengths)
        self.interval = np.arange(len(person)) - self.offset[person] + first[person]
        self.starts, self.ends = limits[self.interval], limits[self.interval + 1]
        self.is_first = self.interval == first[person]
        self.at_entry = self.interval == entry[person]  # the first row that is not history

    def endings(self, censoring: str | None) -> dict[str, Array]:
        """Make the columns of the events, blank where censoring comes first, and of censoring."""
        last = last_rows(self.person)
        censored = last & self.censored[self.person]
        values = {
            name: np.where(censored, np.nan, last & had[self.person])
            for name, had in self.events.items()
        }
        return values | {censoring: 1.0 * censored} if censoring else values

    def since_last_row(self, times: Array) -> Array:
        """Keep each row's time if it falls within the person's previous interval, or give NaN."""
        within = (times > np.roll(self.starts, 1) + TIE) & (times <= self.starts + TIE)
        return np.where(within & ~self.is_first, times, np.nan)

    def check(self) -> None:
        """Refuse a grid with an empty interval, and say what the grid loses of the follow-up."""
        grid, at_risk = self.grid, np.bincount(self.interval)
        for name, had in self.follow_up.events.items():
            if (beyond := had & ~self.events[name]).any():
                found = f"{name} happens after the last limit for {people_in(beyond)}"
                self.note("data_not_used", f"{found}, and is not counted.")
        if not at_risk.all():
            raise InputError(
                f"nobody is at risk from {grid.limits[at_risk.argmin()]:g} {grid.unit}, so a risk "
                "cannot be carried across that interval. Begin 'limits' after it, or end them "
                "there."
            )
        if len(at_risk) == grid.history + 1 < len(grid.labels):
            found = "Everyone's follow-up ends within the first interval"
            self.note("single_interval", f"{found}. {_unit_advice(self.follow_up)}")
        self._warn_of_rounding(at_risk)

    def _warn_of_rounding(self, at_risk: Array) -> None:
        """Warn where it matters that those who leave in an interval count for all of it or none."""
        grid, last, leaves = self.grid, self.last, self.share < 1
        uncounted = np.bincount(last, self.share - ~self.censored)
        if grid.censoring == "interval":
            if (overstated := uncounted.sum() / at_risk.sum()) > NOTABLE_OVERSTATEMENT:
                self.note(
                    "rounded_follow_up",
                    "So many people are censored within an interval that hazards are overstated by "
                    f'about {overstated:.0%} of their value. Remove censoring = "interval" from '
                    "[visits].",
                    about=grid.censoring,
                )
            return
        # Rounding errors cancel where exits are spread evenly, and not where many leave together.
        by_chance = 3 * np.sqrt(np.bincount(last, leaves) / 12)
        uneven = np.abs(uncounted) > np.maximum(NOTABLE_ERROR * at_risk, by_chance)
        uneven &= np.isin(np.arange(len(at_risk)), last[any_of(self.events)])
        if uneven.any():
            interval = uneven.argmax()
            usual = np.median(self.follow_up.exit[(last == interval) & leaves])
            self.note(
                "rounded_follow_up",
                f"Many people leave together at about {usual:.4g} {grid.unit}, inside the interval "
                f"from {grid.limits[interval]:g}, so its hazard is "
                f"{'overstated' if uncounted[interval] > 0 else 'understated'}. Put one of the "
                "'limits' at that time, and make it the last if follow-up ends there. If the "
                "intervals then differ in length, let time enter the models through factor().",
                about=grid.censoring,
            )
