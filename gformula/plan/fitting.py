"""The rows that each model is fitted on, and its fit."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from copy import copy
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gformula.data.cohort import Cohort
from gformula.errors import FitError
from gformula.expressions.snapshot import Snapshot
from gformula.models.design import Selection
from gformula.models.families.binary import BinaryFit
from gformula.models.families.normal import NormalFit
from gformula.models.model import Fitted
from gformula.models.person_sums import PersonSums
from gformula.numerics.arrays import Array
from gformula.outcomes import CENSORED, COMPETING, EVENT, FOLLOWED
from gformula.plan.plan import Equation, Plan
from gformula.populations.members import Members

CACHED_ROWS = 1_000_000  # beyond this, designs are rebuilt for each fit to save memory
ENDING_OF = {"censoring": CENSORED, "competing": COMPETING, "outcome": EVENT}
Item = TypeVar("Item")


def fitted_rows(equation: Equation, cohort: Cohort, snapshots: list[Snapshot]) -> Selection:
    """Choose the rows that an equation's model is fitted on, time by time."""
    times = {"first": snapshots[:1], "last": snapshots[-1:], "all": snapshots}
    chosen = times.get(equation.fitted_at, snapshots[1:])
    if equation.role == "leaving":  # it is impossible after a time at which nobody leaves
        chosen = [snapshots[index] for index in cohort.leaving_times] or snapshots[:1]
    members, selection = Members.of(cohort), []
    for snapshot in chosen:
        allowed = informative = members.fitting(equation, snapshot.index)
        if allowed is not None and equation.role == "leaving":
            informative = allowed & cohort.leaving(snapshot.index)
        if informative is None or informative.any():
            selection.append((snapshot, _rows(equation, cohort, snapshot, allowed)))
    return selection


def _rows(
    equation: Equation, cohort: Cohort, snapshot: Snapshot, allowed: Array | None
) -> Array | None:
    """Give those of one time's `allowed` rows that the model applies to. None stands for all."""
    conditions = [] if allowed is None else [allowed]
    if equation.when:
        conditions.append(np.abs(snapshot.array(equation.when)) > 0)
    if equation.role in ("competing", "outcome"):
        # Censoring comes before the competing event, and that before the outcome.
        conditions.append(cohort.endings(snapshot.index) <= ENDING_OF[equation.role])
    if equation.role == "leaving":
        conditions.append(cohort.endings(snapshot.index) == FOLLOWED)
    if not cohort.risk_sets.enter_together:
        conditions.append(cohort.risk_sets.with_past(snapshot.index, equation.lookback))
    return reduce(np.logical_and, conditions).nonzero()[0] if conditions else None


def response(equation: Equation, cohort: Cohort, snapshot: Snapshot) -> Array:
    """Give what an equation's model is fitted to, for each row of one time."""
    if equation.role == "variable" or equation.name == cohort.outcome:
        return snapshot.array(equation.left)
    if equation.role == "leaving":
        return 1.0 * cohort.leaving(snapshot.index)
    happened: Array = 1.0 * (cohort.endings(snapshot.index) == ENDING_OF[equation.role])
    return happened


class FittingData(NamedTuple):
    """A model's design and response, with the person of each row."""

    x: Array
    y: Array
    people: Array


class Outcomes(NamedTuple):
    """What became of each row of one time. The last two are 0 where the outcome is unknown."""

    known: Array
    response: Array
    competing: Array  # 0 too where that event counts as censoring


class CompletedCohort:
    """The members of a cohort without blanks, ready for any equation to be fitted.

    Bootstrap samples differ only in their weights, so they share this and its cache.
    """

    def __init__(self, plan: Plan, cohort: Cohort, snapshots: list[Snapshot] | None = None) -> None:
        self.plan, self.cohort = plan, plan.population.members(cohort)
        self.snapshots = snapshots or plan.snapshots(self.cohort)
        self._small = max(cohort.rows, self.cohort.rows) <= CACHED_ROWS
        self._cache: dict[Hashable, Any] = {}
        self.target = plan.population.target_members  # whom to average over, if not the members
        self._source = None
        if by_time := self.cohort.source_snapshots:
            self._source = CompletedCohort(plan.in_cohort_time, self.cohort.source, by_time)

    @property
    def source(self) -> "CompletedCohort":
        """The rows in the cohort's own time, on which the models that pool all times are fitted."""
        return self._source or self

    def averaging_over(self, target: Members | None) -> "CompletedCohort":
        """Give the same rows and cache, for estimates of those in a target who have any weight."""
        aimed = copy(self)
        aimed.target = target
        return aimed

    def drawn(self, times_drawn: Array) -> Array:
        """Give how often each member is drawn. A person is resampled with all their starts."""
        return times_drawn[self.cohort.persons]

    def in_source(self, weights: Array) -> Array:
        """Turn the members' weights into the source's people's. Whoever is no member has none."""
        of_people = np.zeros(len(self.cohort.source))
        of_people[self.cohort.persons] = weights
        return of_people

    def cached(self, key: Hashable, make: Callable[[], Item]) -> Item:
        """Give what `make` returns, and keep it under the key unless the cohort is too large."""
        item: Item | None = self._cache.get(key)
        if item is None:
            item = make()
            if self._small:
                self._cache[key] = item
        return item

    def outcomes(self, index: int) -> Outcomes:
        """Give what became of each row at one time. Until the outcome is due, its response is 0."""

        def find() -> Outcomes:
            plan, endings = self.plan, self.cohort.endings(index)
            known = endings <= (COMPETING if plan.competes else EVENT)
            response = np.zeros(len(endings))
            if index in plan.due:
                values = partial(self.snapshots[index].array, plan.outcome.node)
                response = plan.outcome_kind.response(endings, values)
            return Outcomes(known, response, known & (endings == COMPETING))

        return self.cached(("outcomes", index), find)

    def fitting_data(self, equation: Equation) -> FittingData:
        """Give the design and the response on the rows that an equation's model is fitted on."""
        assert equation.model
        design = equation.model.design

        def gather() -> FittingData:
            selection = fitted_rows(equation, self.cohort, self.snapshots)
            responses, people = [], []
            for snapshot, rows in selection:
                chosen = slice(None) if rows is None else rows
                responses.append(response(equation, self.cohort, snapshot)[chosen])
                people.append(self.cohort.risk_sets.people(snapshot.index)[chosen])
            return FittingData(design.matrix(selection), *map(np.concatenate, (responses, people)))

        return self.cached((equation.key, id(design)), gather)

    def rows_of(self, equation: Equation) -> Array:
        """Give the positions, among all rows, of those that a model is fitted on."""

        def find() -> Array:
            starts = np.cumsum([0, *self.cohort.risk_sets.sizes])
            by_time = [
                starts[snapshot.index] + (np.arange(snapshot.size) if rows is None else rows)
                for snapshot, rows in fitted_rows(equation, self.cohort, self.snapshots)
            ]
            return np.concatenate([np.empty(0, np.intp), *by_time])

        return self.cached(("rows", equation.key, equation.fitted_at, equation.when), find)

    def weights(self, times_drawn: Array | None) -> Array:
        """Give each member's weight in a bootstrap sample, or with None in the cohort itself."""
        if times_drawn is None:
            return self.cohort.weights
        if self.plan.late_entry and not self.cohort.risk_sets.select(0, times_drawn).any():
            raise FitError("nobody in the sample is present at the first time, so begin later")
        return np.asarray(self.cohort.weights * self.drawn(times_drawn))

    def fit(
        self,
        equation: Equation,
        weights: Array,
        rng: np.random.Generator,
        first: Fitted | None = None,
    ) -> Fitted:
        """Fit an equation's model with these weights, starting from any `first` fit to the original
        data.
        """
        assert equation.model
        x, y, people = self.fitting_data(equation)
        # Where some people have no weight, this is one of many samples of these same rows.
        sums = self._person_sums(equation, first) if first and not weights.all() else None
        products = sums.weighted(weights) if sums else None
        reselect = self.plan.settings.reselect
        return equation.model.fit(x, y, weights.take(people), rng, first, reselect, products)

    def _person_sums(self, equation: Equation, first: Fitted) -> PersonSums | None:
        """Give each person's share of the model's cross-products, where keeping them saves time."""
        fit = first.fit
        if not (self._small and isinstance(fit, NormalFit | BinaryFit) and equation.model):
            return None
        x, y, people = self.fitting_data(equation)
        key = "sums", equation.key, id(equation.model.design), fit.solution.coef.tobytes()
        if not self.cached((*key, "pay"), lambda: PersonSums.pay_off(x, people)):
            return None
        return self.cached(key, lambda: fit.person_sums(x, y, people))


def shared_fits(
    fits: Mapping[str, Fitted], theirs: Iterable[Equation], ours: Iterable[Equation]
) -> dict[str, Fitted]:
    """Keep those of another plan's fits whose equations have the same terms in ours."""
    labels = {equation.key: equation.model.design.labels for equation in theirs if equation.model}
    return {
        equation.key: fits[equation.key]
        for equation in ours
        if equation.key in fits and equation.model
        if labels.get(equation.key) == equation.model.design.labels
    }
