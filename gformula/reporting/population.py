"""The words for whom a result is of: people with one time zero, or a sequence of trials."""

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gformula.disclosure import show_count
from gformula.errors import count_of
from gformula.manifest import AT_A_START, ENTERING, FOLLOWED_UP, MEETING, SavedTrials
from gformula.spec.settings import TRIAL_TIME

if TYPE_CHECKING:
    from gformula.reporting.view import View


def words_for(view: "View") -> "PopulationWords":
    """Choose the words that suit this result."""
    return TrialWords(view, view.facts.trials) if view.facts.trials else PopulationWords(view)


class PopulationWords:
    """The words for a cohort in which everyone has one time zero."""

    at_risk = "Number at risk"  # the heading beneath a curve
    resampled_with = ""  # follows "bootstrap samples of people"
    counted = ""  # follows a count of those who had the outcome
    footnote = ""  # to a table of who was studied
    flow_footnote = ""
    flow_columns: tuple[str, ...] = ("", "People")
    size_column = "people"  # what the counts and shares in such a table are of
    own_names: Mapping[str, str] = {}  # for the names that the population adds to expressions
    moments: Mapping[str, str] = {}  # for the conditions that pick out its start

    def __init__(self, view: "View") -> None:
        self.view, self.facts = view, view.facts

    @property
    def on_joining(self) -> str:
        """When a person's baseline values and eligibility were read."""
        return "on joining" if self.facts.late_entrants else "at time zero"

    @property
    def time_label(self) -> str:
        """The label of an axis of the estimates' times."""
        return self.view.cohort_time_label

    def moment(self, time: float) -> str:
        """Name one of the estimates' times, such as "36 months" or "visit 3"."""
        return self.view.cohort_moment(time)

    @property
    def among(self) -> str:
        """Whom the estimates refer to, as words that follow them."""
        if self.facts.target_people:
            return " in the target population"
        if self.facts.late_entrants:
            return f" among those present at {self.moment(self.facts.starts_at)}"
        return ""

    @property
    def entries(self) -> str:
        """What the people made up, if they were analysed as anything but themselves."""
        return ""

    @property
    def start(self) -> str:
        """When follow-up and the strategies began."""
        facts, analysis, when = self.facts, self.view.analysis, self.moment(self.facts.starts_at)
        if analysis.visits and not analysis.late_entry:
            return f"{when} after entry" if facts.starts_at else "each person's entry"
        if len(facts.times) == 1 and facts.ends[0] is None:
            return "the time of the treatment"
        if facts.late_entrants or facts.history or analysis.time_zero is not None:
            return when
        return f"{when}, each person's first row"

    def of_eligibility(self) -> list[str]:
        """Give any sentences on how the conditions were judged."""
        return []

    def sentences(self) -> Iterator[str]:
        """Describe, for the methods, whom the estimates average over and where they start."""
        facts = self.facts
        if facts.target_people:
            varied = (
                ", which had random weights in each bootstrap sample" if facts.bootstraps else ""
            )
            yield (
                "We averaged over the first values of a sample of "
                f"{count_of(facts.target_people, 'person', 'people')} from the target "
                f"population{varied}. This assumes that the models hold there too."
            )
        if facts.late_entrants:
            who = "Those" if self.view.rule.hides_counts else f"The {facts.late_entrants:,}"
            yield (
                f"{who} who joined later were at risk only from then, and "
                "contributed to each model once its terms were known for them."
            )
        if facts.history:
            yield f"The {count_of(facts.history, 'earlier interval')} served only as history."

    def size(self, row: Mapping[Any, Any], left_out: bool = False, between: str = ", ") -> str:
        """Say how many a row of `flow` or `person_time` has, or how many it leaves out."""
        return f"n = {show_count(row['left_out' if left_out else 'people'])}"

    def left_out_any(self, step: Mapping[Any, Any]) -> bool:
        """Whether this row of `flow` leaves anything out."""
        return bool(step["left_out"])

    def head_count(self, people: float) -> str:
        """Give a number of people, where no other count stands beside it."""
        return f"n = {show_count(people)}"

    def flow_lines(self, flow: pd.DataFrame, reason: Callable[[str], str]) -> list[list[str]]:
        """Write the lines of the table of the flow. `reason` words a step that leaves some out."""
        first, *others, last = flow.itertuples()
        lines = [[first.step, show_count(first.people)]]
        for row in (*others, last):
            if row.left_out or row.step.startswith(MEETING):
                lines.append([reason(row.step), show_count(row.left_out)])
        return [*lines, [last.step, show_count(last.people)]]


class TrialWords(PopulationWords):
    """The words for a sequence of trials, in which someone may start several times."""

    at_risk = "People at risk"
    resampled_with = ", each with all their trials"
    counted = " person-trials"
    footnote = " Everyone counts once for each trial that they entered, and may be in each group."
    flow_footnote = " A person is left out once no trial is left to them."
    flow_columns = ("", "People", "Person-trials")
    size_column = "person_trials"
    on_joining = "as a trial started"
    start = "the start of each trial"
    own_names = {TRIAL_TIME: "the time since the trial began"}
    moments = {f"{TRIAL_TIME} == 0": "as the trial starts"}

    def __init__(self, view: "View", trials: SavedTrials) -> None:
        super().__init__(view)
        self.trials = trials

    @property
    def time_label(self) -> str:
        return f"Time since the trial began ({self.view.unit or self.view.time_name})"

    def moment(self, time: float) -> str:
        return super().moment(time) + ("" if self.view.unit else " of a trial")

    @property
    def among(self) -> str:
        return super().among if self.facts.target_people else ""

    @property
    def entries(self) -> str:
        person_trials = count_of(self.trials.person_trials, "person-trial")
        return f"{person_trials} in {count_of(len(self.trials.starts), 'trial')}"

    def of_eligibility(self) -> list[str]:
        text = "We judged that in each imputed cohort, and give the counts of the first."
        return [text] if self.facts.imputer else []

    def sentences(self) -> Iterator[str]:
        starts = [self.view.cohort_moment(start) for start in self.trials.starts]
        when = starts[0]
        if len(starts) > 1:
            when = f"each of {len(starts):,} times from {starts[0]} to {starts[-1]}"
        yield (
            f"We emulated a trial starting at {when}. People entered every trial for which they "
            "were eligible, with their history until then, and we pooled the trials by the time "
            "since their start."
        )
        yield from super().sentences()

    def size(self, row: Mapping[Any, Any], left_out: bool = False, between: str = ", ") -> str:
        person_trials = row["person_trials_left_out" if left_out else "person_trials"]
        if np.isnan(person_trials):
            return super().size(row, left_out)
        people = self.head_count(row["left_out" if left_out else "people"])
        return f"{people}{between}{show_count(person_trials)} person-trials"

    def head_count(self, people: float) -> str:
        return f"{show_count(people)} people"

    def left_out_any(self, step: Mapping[Any, Any]) -> bool:
        return super().left_out_any(step) or step["person_trials_left_out"] > 0

    def flow_lines(self, flow: pd.DataFrame, reason: Callable[[str], str]) -> list[list[str]]:
        def line(words: str, people: float, person_trials: float) -> list[str]:
            entries = "" if np.isnan(person_trials) else show_count(person_trials)
            return [words, show_count(people), entries]

        first, *others, last = flow.itertuples()
        lines = [line(first.step, first.people, np.nan)]
        for row in others:
            if row.left_out or row.step not in (AT_A_START, FOLLOWED_UP, ENTERING):
                lines.append(line(reason(row.step), row.left_out, row.person_trials_left_out))
            if row.step == AT_A_START:
                lines.append(line(row.step, row.people, row.person_trials))
        return [*lines, line(last.step, last.people, last.person_trials)]
