"""Values that follow from others: absorbing variables, and `when` with `otherwise`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gformula.data.cohort import Cohort
from gformula.expressions.snapshot import carried_by
from gformula.expressions.syntax import Node, name
from gformula.expressions.timeline import Timeline
from gformula.numerics.arrays import Array
from gformula.plan.plan import Equation, Plan


@dataclass(frozen=True)
class Restriction:
    """A column that takes the value `otherwise` wherever the condition `when` is false."""

    name: str
    when: Node
    otherwise: Node
    absorbing: bool

    @classmethod
    def of(cls, equation: Equation) -> "Restriction | None":
        """Give an equation's restriction, if it has one. A treatment given once has none."""
        if not (equation.when and equation.otherwise) or equation.fixed:
            return None
        return cls(equation.name, equation.when, equation.otherwise, equation.absorbing)

    @property
    def timeless(self) -> bool:
        """Whether it looks at no earlier time, and so holds at the first time too."""
        return not carried_by([self.when, self.otherwise])

    @property
    def indicator(self) -> str | None:
        """The column x, where the condition is just x == 1."""
        is_test = self.when.op == "==" and self.when.args[1].key == "1"
        node = self.when.args[0] if is_test else self.when
        return str(node.value) if node.op == "name" else None

    @property
    def carries_forward(self) -> bool:
        """Whether `otherwise` is the column's own previous value."""
        return self.otherwise.op == "lag" and self.otherwise.args[0].key == name(self.name).key


@dataclass(frozen=True)
class Restrictions:
    """The restrictions that bear on some blank, and the means to apply them to a cohort."""

    timeline: Timeline
    items: Sequence[Restriction]

    def deduce(self, cohort: Cohort) -> tuple[Cohort, dict[str, list[Array]]]:
        """Fill the blanks that logic settles, and say per time where `when` is false."""
        if not self.items:
            return cohort, {}
        cohort = replace(cohort, by_time=tuple(at_time.copy() for at_time in cohort.by_time))
        self._deduce_indicators(cohort)
        bound = self._apply(cohort, [np.isnan(at_time) for at_time in cohort.by_time])
        for item in self.items:
            for index in range(len(cohort.by_time) - 1, 0, -1):
                now = cohort.by_time[index][cohort.position(item.name)]
                before = cohort.by_time[index - 1][cohort.position(item.name)]
                is_carried = bound[item.name][index] & item.carries_forward
                same = now == 0 if item.absorbing else is_carried
                revealed = cohort.risk_sets.align(np.where(same, now, np.nan), index, index - 1)
                np.copyto(before, revealed, where=np.isnan(before))
        return cohort, {item.name: bound[item.name] for item in self.items if not item.absorbing}

    def _deduce_indicators(self, cohort: Cohort) -> None:
        """Set a blank indicator to 1, in place, where a value shows that its condition held.

        That is a value which `otherwise` would not give.
        """
        binary = {c.name: place for place, c in enumerate(cohort.varying) if c.kind == "binary"}
        with np.errstate(all="ignore"):
            for snapshot, at_time in zip(self.timeline.walk(cohort), cohort.by_time, strict=True):
                for item in self.items:
                    if item.indicator in binary and (snapshot.previous or item.timeless):
                        flags = at_time[binary[item.indicator]]
                        values = at_time[cohort.position(item.name)]
                        differs = np.abs(values - snapshot.get(item.otherwise)) > 1e-9
                        flags[np.isnan(flags) & differs] = 1.0

    def enforce(self, completed: Cohort, incomplete: Cohort) -> None:
        """Overwrite, in place, the imputed values that `otherwise` decides."""
        if self.items:
            self._apply(completed, [np.isnan(at_time) for at_time in incomplete.by_time])

    def _apply(self, cohort: Cohort, blanks: list[Array]) -> dict[str, list[Array]]:
        """Fill these blanks wherever `otherwise` decides, and flag by time where it does."""
        bound: dict[str, list[Array]] = {item.name: [] for item in self.items}
        with np.errstate(all="ignore"):
            for index, snapshot in enumerate(self.timeline.walk(cohort)):
                for item in self.items:
                    decided = (snapshot.array(item.when) == 0) & (index > 0 or item.timeless)
                    if not cohort.risk_sets.enter_together and not item.timeless:
                        decided &= ~cohort.risk_sets.entering(index)
                    bound[item.name].append(decided)
                    position = cohort.position(item.name)
                    values, blank = cohort.by_time[index][position], blanks[index][position]
                    np.copyto(values, snapshot.array(item.otherwise), where=decided & blank)
                    snapshot.assign(item.name, values)
                    self.timeline.derive(snapshot)
        return bound


def restrictions_on(incomplete: frozenset[str], plan: Plan) -> Restrictions:
    """Collect the plan's restrictions that involve one of these incomplete columns."""
    restrictions = filter(None, map(Restriction.of, plan.variables))
    items = [item for item in restrictions if {item.name, *item.when.names} & incomplete]
    return Restrictions(plan.timeline, items)
