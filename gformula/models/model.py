"""A design and a family, with any smoothness and terms that the data choose."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gformula.errors import FitError
from gformula.models.algebra import gram_of
from gformula.models.design import Design, Term
from gformula.models.families.base import Family, Fit, Sample
from gformula.models.person_sums import Products
from gformula.models.solvers import failing_as
from gformula.numerics.arrays import Array

LOG_SMOOTHNESS_GRID = np.arange(-12.0, 15.0, 2.0)
SMOOTHING_ROUNDS = 10


@dataclass(frozen=True)
class Choice:
    """The smoothness of each smooth, and the terms dropped, as chosen from the data."""

    smoothness: dict[str, float] = field(default_factory=dict)  # by term
    dropped: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Fitted:
    """A fit, with the choices under which it was made."""

    fit: Fit
    choice: Choice


NO_CHOICE = Choice()


@dataclass(frozen=True)
class Model:
    """A design and a family, ready to be fitted to any rows."""

    title: str  # as in "the model for cd4"
    design: Design
    family: Family
    penalises: bool = True
    selects: bool = False
    protected: frozenset[str] = frozenset()  # variables whose terms selection must keep
    levels: tuple[float, ...] = ()
    bounds: tuple[float, float] = (-np.inf, np.inf)

    @property
    def smooths(self) -> list[tuple[Term, Array]]:
        """The terms that are penalised, each with its roughness matrix."""
        return self.design.smooths() if self.penalises else []

    def fit(
        self,
        x: Array,
        y: Array,
        weights: Array,
        rng: np.random.Generator,
        first: Fitted | None = None,
        reselect: bool = False,
        products: Products | None = None,
    ) -> Fitted:
        """Fit the model to these weighted rows.

        `first` is the fit to the original data: a warm start, and the choice to hold unless
        `reselect`. `products` are the rows' cross-products, if they are known already.
        """
        sample = Sample(x, y, weights, self.levels, self.bounds, None, first and first.fit, rng)
        with failing_as(self.title):
            choice = first.choice if first and not reselect else self.choose(sample)
            if products and not choice.dropped:
                sample = replace(sample, products=products)
            return Fitted(self.family.fit(self.apply(choice, sample)), choice)

    def apply(self, choice: Choice, sample: Sample) -> Sample:
        """Return the sample with the choice's penalty, and with zeros for its dropped terms."""
        if not (choice.dropped or choice.smoothness):
            return sample
        x = sample.x.copy() if choice.dropped else sample.x
        penalty = np.zeros((len(x), len(x)))
        for term, roughness in self.smooths:
            penalty[term.span, term.span] = choice.smoothness[term.label] * roughness
        for term in self.design.terms:
            if term.label in choice.dropped:
                x[term.span] = penalty[term.span] = 0.0  # so that it is aliased away
        return replace(sample, x=x, penalty=penalty if choice.smoothness else None)

    def _criterion(self, choice: Choice, sample: Sample) -> float:
        """Return the criterion of the fit under this choice, or infinity if the fit fails."""
        chosen = self.apply(choice, sample)
        try:
            fit: Any = self.family.fit(chosen)
        except FitError:
            return np.inf
        return float(fit.criterion(chosen))

    def choose(self, sample: Sample) -> Choice:
        """Choose the smoothness of any smooths, and drop terms if the model selects."""
        choice = self._smooth(NO_CHOICE, sample) if self.smooths else NO_CHOICE
        if self.selects:
            choice = self._select(choice, sample)
            if self.smooths and choice.dropped:
                choice = self._smooth(choice, sample)
        return choice

    def _smooth(self, choice: Choice, sample: Sample) -> Choice:
        """Minimise the criterion over one term's smoothness at a time."""
        from scipy.optimize import minimize_scalar

        sizes = gram_of(sample.x, sample.weights).diagonal()
        units = {
            term.label: max(sizes[term.span].sum(), 1e-9) / roughness.trace()
            for term, roughness in self.smooths
        }
        logs, best = dict.fromkeys(units, 0.0), np.inf

        def at(logs: dict[str, float]) -> Choice:
            smoothness = {label: units[label] * np.exp(log) for label, log in logs.items()}
            return replace(choice, smoothness=smoothness)

        def criterion(log: float, label: str) -> float:
            return self._criterion(at({**logs, label: log}), sample)

        free = [label for label in units if label not in choice.dropped]
        for sweep in range(SMOOTHING_ROUNDS if len(free) > 1 else 1):
            before = best
            for label in free:
                # The criterion can have several minima, so look everywhere before closing in.
                near = logs[label]
                if not sweep:
                    near = min(LOG_SMOOTHNESS_GRID, key=lambda log: criterion(log, label))
                around = np.clip([near - 2, near + 2], *LOG_SMOOTHNESS_GRID[[0, -1]])
                found = minimize_scalar(
                    criterion, bounds=around, args=(label,), options={"xatol": 0.005}
                )
                logs[label], best = found.x, found.fun
            if not before - best > 1e-3:
                break
        return at(logs)

    def _select(self, choice: Choice, sample: Sample) -> Choice:
        """Drop terms one at a time while that lowers AIC.

        A term stays while an interaction contains it.
        """
        best = self._criterion(choice, sample)
        while True:
            kept = [term for term in self.design.terms if term.label not in choice.dropped]
            candidates = [
                replace(choice, dropped=choice.dropped | {term.label})
                for term in kept
                if not term.names & self.protected
                and not any(term.keys < other.keys for other in kept)
            ]
            scores = [self._criterion(candidate, sample) for candidate in candidates]
            if not scores or min(scores) >= best:
                return choice
            best, choice = min(scores), candidates[int(np.argmin(scores))]
