"""A delta that is added to imputed values, to depart from missing at random."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import InputError
from gformula.expressions.syntax import Node
from gformula.expressions.timeline import Timeline
from gformula.numerics.arrays import Array


@dataclass(frozen=True)
class Adjustment:
    """The amounts that are added to imputed values, and the condition under which they are.

    For a binary column the amount is added to the log odds.
    """

    deltas: Mapping[str, float] = field(default_factory=dict)
    when: Node | None = None

    def shifts(self, cohort: Cohort, timeline: Timeline) -> list[dict[str, Array]]:
        """Work out, for each time and column, what to add on each row."""
        if not self.deltas:
            return [{} for _ in cohort.times]
        shifts = []
        for index, chosen in enumerate(self._chosen(cohort, timeline)):
            for name in self.deltas:
                if np.isnan(chosen[cohort.blanks_at(name, index)]).any():
                    raise InputError(
                        f"the condition for the delta is unknown where {name} is missing. Use "
                        "columns that have no gaps."
                    )
            shifts.append(
                {name: delta * (np.abs(chosen) > 0) for name, delta in self.deltas.items()}
            )
        return shifts

    def _chosen(self, cohort: Cohort, timeline: Timeline) -> list[Array]:
        """Evaluate the condition at each time.

        After someone's last record it stays as it was then.
        """
        with np.errstate(all="ignore"):
            by_time = [
                np.array(snapshot.array(self.when) if self.when else np.ones(snapshot.size), float)
                for snapshot in timeline.walk(cohort)
            ]
        final, known_until = np.full(len(cohort), np.nan), np.full(len(cohort), -1)
        for index, chosen in enumerate(by_time):
            known = ~np.isnan(chosen)
            people = cohort.risk_sets.people(index)[known]
            final[people], known_until[people] = chosen[known], index
        for index, chosen in enumerate(by_time):
            people = cohort.risk_sets.people(index)
            later = known_until[people] < index
            chosen[later] = final[people[later]]
        return by_time
