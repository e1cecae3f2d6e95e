"""What is on record for each person, found time by time so that a large cohort is never copied."""

from dataclasses import dataclass

import numpy as np

from gformula.data.cohort import Cohort
from gformula.data.columns import Column
from gformula.numerics.arrays import Array


@dataclass(frozen=True)
class Recorded:
    """Of one column, by person. The flags have a row for the first value and one for later ones,
    as those have separate models."""

    has_blank: Array
    has_value: Array
    least: Array
    greatest: Array

    @classmethod
    def of(cls, column: Column, cohort: Cohort) -> "Recorded":
        if column not in cohort.varying:
            blank, values = cohort.blanks(column.name), cohort.values(column.name)
            return cls(blank[None], (cohort.exists(column.name) & ~blank)[None], values, values)
        has_blank, has_value = np.zeros((2, 2, len(cohort)), dtype=bool)
        least, greatest = np.full((2, len(cohort)), np.nan)
        for index, at_time in enumerate(cohort.by_time):
            people, values = cohort.risk_sets.people(index), at_time[cohort.position(column.name)]
            blank, exists = (
                cohort.blanks_at(column.name, index),
                cohort.exists_at(column.name, index),
            )
            is_later = (has_blank[0] | has_value[0])[people]
            for place, chosen in enumerate((~is_later, is_later)):
                has_blank[place, people[chosen & blank]] = True
                has_value[place, people[chosen & exists & ~blank]] = True
            least[people] = np.fmin(least[people], values)
            greatest[people] = np.fmax(greatest[people], values)
        return cls(has_blank, has_value, least, greatest)
