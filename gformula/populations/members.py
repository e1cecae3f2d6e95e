"""The members of a population, as a cohort whose times count from each one's start."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np

from gformula.data.cohort import Cohort
from gformula.expressions.snapshot import Snapshot
from gformula.expressions.syntax import Node
from gformula.expressions.timeline import Timeline
from gformula.numerics.arrays import Array
from gformula.plan.plan import Equation


@dataclass(frozen=True, eq=False)
class Members(Cohort):
    """Those to whom the strategies are applied. Here each person is one, from time zero on.

    In a subclass a person may be a member several times, from different starts.
    """

    repeats: ClassVar[bool] = False  # someone may be a member several times

    @staticmethod
    def of(cohort: Cohort) -> "Members":
        """Make each of a cohort's people a member, unless it consists of members already."""
        return cohort if isinstance(cohort, Members) else Members(**fields_of(cohort.follow_up))

    @property
    def source(self) -> "Members":
        """The cohort in its own time, on whose rows the models that pool all times are fitted."""
        return self

    @property
    def source_snapshots(self) -> list[Snapshot] | None:
        """The source's snapshots, where it is another cohort."""
        return None

    @property
    def persons(self) -> Array:
        """Each member's position among the source's people."""
        return np.arange(len(self))

    @property
    def starts(self) -> Array:
        """The position of each member's start among the source's times."""
        return np.zeros(len(self), dtype=np.intp)

    @property
    def overlap(self) -> float:
        """How many members share a typical row. An event on it is still only one event."""
        return 1.0

    def count(self, flags: Array) -> int:
        """Count the different people among these rows of one time."""
        return int(np.count_nonzero(flags))

    def gathered(self, values: Array, at_starts: Array | None = None) -> Array:
        """Turn one value per row of the source, on the last axis, into one per row of the members.

        Their first rows take the values of `at_starts`, if that is given.
        """
        if at_starts is None:
            return values
        first = self.risk_sets.sizes[0]
        return np.concatenate([at_starts[..., :first], values[..., first:]], axis=-1)

    def fitting(self, equation: Equation, index: int) -> Array | None:
        """Flag the rows of one time that a model may be fitted on. None stands for all of them."""
        return None


def fields_of(cohort: Cohort) -> dict[str, Any]:
    """Give the arguments that make a subclass of `Cohort` hold the same data."""
    return {field.name: getattr(cohort, field.name) for field in fields(Cohort)}


class CohortRows:
    """Gives any expression's value on all of a cohort's rows from time zero on, time by time."""

    def __init__(self, timeline: Timeline, cohort: Cohort) -> None:
        self.cohort, self._values = cohort.follow_up, dict[str, Array]()
        with np.errstate(all="ignore"):
            self.snapshots = list(timeline.walk(self.cohort))

    def of(self, node: Node) -> Array:
        if node.key not in self._values:
            with np.errstate(all="ignore"):
                self._values[node.key] = np.concatenate([at.array(node) for at in self.snapshots])
        return self._values[node.key]
