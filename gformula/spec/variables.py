"""The time-varying variables, the outcome and the other ways in which follow-up ends."""

from dataclasses import replace
from typing import Any, Literal, Self

from pydantic import field_validator, model_validator

from gformula.errors import InputError
from gformula.expressions.formula import parse_formula
from gformula.expressions.parser import parse
from gformula.expressions.syntax import name_key
from gformula.outcomes import OUTCOME_KINDS, OutcomeKind
from gformula.registry import registered, require_registered
from gformula.spec.base import Settings, Several


class Modelled(Settings):
    """A column given by a `formula`, or by `name` alone where it needs no model."""

    formula: str | None = None
    """Its model, such as "cd4 ~ lag(cd4) + age"."""
    name: str | None = None
    """Its column, where there is no formula."""
    select: Literal["aic"] | None = None
    """How to select terms: "aic" drops them backwards. By default all are kept."""
    learner: Any = None
    """From Python, a scikit-learn style object to use in place of the regression."""

    def __init__(self, formula: str | None = None, **keys: Any) -> None:
        super().__init__(**keys, **({} if formula is None else {"formula": formula}))

    @property
    def column(self) -> str:
        """The column that it is about: the formula's left side, or else its `name`."""
        return parse_formula(self.formula).response if self.formula else str(self.name)

    @model_validator(mode="after")
    def _is_named(self) -> Self:
        if not self.formula and not self.name:
            raise InputError("give a 'formula', or a 'name' where no model is needed.")
        if self.name not in (None, self.column):
            raise InputError(
                f"'name' is {self.name} but the formula is for {self.column}. Drop one."
            )
        if not self.formula and (self.select or self.learner is not None):
            raise InputError("'select' and 'learner' need a 'formula'.")
        if isinstance(self.learner, str | dict | int | float):
            raise InputError("a learner is a Python object, and cannot be given in a file.")
        if self.select and self.learner is not None:
            raise InputError("a learner has no AIC. Remove 'select'.")
        return self


class Simulated(Modelled):
    """A column whose values are simulated."""

    bounds: Any = None
    """[low, high] or "none": where simulated values are clipped. By default the observed range."""

    @field_validator("bounds")
    @classmethod
    def _two_bounds(cls, bounds: Any) -> Any:
        if bounds is None or bounds == "none":
            return bounds
        if isinstance(bounds, list | tuple):  # as a manifest spells them
            bounds = [float(end) if end in ("inf", "-inf") else end for end in bounds]
        match bounds:
            case [int() | float() as low, int() | float() as high] if low < high:
                return float(low), float(high)
        raise InputError(f'it is {bounds!r}. Give [low, high], where inf is allowed, or "none".')


class Variable(Simulated):
    """A time-varying variable or treatment. `Normal` and its kind fill in the `family`."""

    family: Any = None
    """The distribution that its formula models, such as "normal". From Python, also a family of
    your own."""
    value: str | float | None = None
    """An expression from which it is derived, in place of a model. One that reads its own past
    starts from its recorded value."""
    when: str | None = None
    """The condition under which the model applies."""
    otherwise: str | float | None = None
    """Its value where `when` is false."""
    absorbing: bool = False
    """Once it is 1, it stays 1."""
    before_baseline: Literal["zero", "first"] = "zero"
    """Its lag before the first time: "zero", or its "first" value."""
    levels: Several[str | float] = ()
    """Its text levels, in their order."""

    @field_validator("family")
    @classmethod
    def _known_family(cls, family: Any) -> Any:
        if family is not None and not hasattr(family, "fit"):
            require_registered("family", family)
        return family

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if bool(self.formula) != (self.family is not None):
            raise InputError(
                f"{self.column} needs both a 'formula' and a 'family', or neither. The families "
                f"are: {', '.join(registered('family'))}."
            )
        if self.value is not None and (
            self.formula or self.when or self.absorbing or self.bounds or self.levels
        ):
            raise InputError(f"{self.column} is derived, so it takes only 'name' and 'value'.")
        if self.value is not None and self.before_baseline == "first":
            raise InputError(
                f"{self.column} is derived. Set 'before_baseline' on its inputs, and lag those."
            )
        if (self.when is None) != (self.otherwise is None):
            raise InputError(f"{self.column} needs both 'when' and 'otherwise', or neither.")
        if self.absorbing and (self.when or self.family not in (None, "binary")):
            raise InputError(f"{self.column} is 'absorbing', so it must be binary, with no 'when'.")
        if self.family in ("binary", "categorical", "ordinal") and self.bounds:
            raise InputError(f"{self.column} is {self.family}, so it takes no 'bounds'.")
        if self.levels and self.family not in (None, "categorical", "ordinal"):
            raise InputError(f"{self.column} has 'levels', so it must be categorical or ordinal.")
        if not isinstance(self.family, str) and (self.select or self.learner is not None):
            raise InputError("'select' and 'learner' work with the built-in families only.")
        for text in (self.value, self.when):
            if isinstance(text, str):
                parse(text)
        return self


class Normal(Variable):
    """A continuous variable, modelled by linear regression.

    Its left side may be transformed, as in log(x).

    Example:
        >>> gf.Normal("sqrt(cd4) ~ lag(sqrt(cd4)) + lag(art) + age").column
        'cd4'
    """

    family: Literal["normal"] = "normal"


class Binary(Variable):
    """A variable that is 0 or 1, modelled by logistic regression.

    Example:
        >>> gf.Binary("art ~ sqrt(cd4) + month", absorbing=True).family
        'binary'
    """

    family: Literal["binary"] = "binary"


class Categorical(Variable):
    """A variable with unordered levels, modelled by multinomial logistic regression."""

    family: Literal["categorical"] = "categorical"


class Ordinal(Variable):
    """A variable with ordered levels, modelled by proportional-odds regression."""

    family: Literal["ordinal"] = "ordinal"


class Poisson(Variable):
    """A count, modelled by Poisson regression."""

    family: Literal["poisson"] = "poisson"


class NegativeBinomial(Variable):
    """A count that varies more than a Poisson one, modelled by negative binomial regression."""

    family: Literal["negative_binomial"] = "negative_binomial"


class TruncatedNormal(Variable):
    """A continuous variable whose normal distribution is cut off at its `bounds`."""

    family: Literal["truncated_normal"] = "truncated_normal"


class ZeroInflatedLognormal(Variable):
    """An amount that is often zero: logistic for being positive, then linear for its log."""

    family: Literal["zero_inflated_lognormal"] = "zero_inflated_lognormal"


class Outcome(Simulated):
    """The outcome. `Survival`, `ContinuousOutcome` and `BinaryOutcome` fill in its `type`."""

    formula: str
    """Its model, such as "died ~ cd4 + art + month"."""
    type: Literal["survival", "continuous", "binary"]
    """The kind of outcome: "survival", "continuous" or "binary"."""
    repeated: bool = False
    """A continuous or binary outcome is measured at every time."""

    sequential_formula: str | None = None
    """The formula of the sequential regressions, where it should differ from `formula`."""
    msm_formula: str | None = None
    """For "msm", the marginal structural model: of treatment history, time and baseline
    covariates."""
    better: Literal["lower", "higher"] | None = None
    """Which way the best rule of a sweep takes it: "lower", the default for a risk, or "higher"."""

    @property
    def kind(self) -> OutcomeKind:
        """The `OutcomeKind` that its `type` names, which knows how such an outcome behaves."""
        return replace(OUTCOME_KINDS[self.type], repeated=self.repeated)

    def check_competing(self, competing: "Competing | None") -> None:
        """Refuse a total effect on an outcome that has no value after the competing event."""
        if competing and competing.effect == "total" and not self.kind.ends_follow_up:
            raise InputError(
                f"{self.column} has no value after {competing.column}, so there is no total effect "
                'on it. Set effect = "direct" in [competing], to estimate it had '
                f"{competing.column} been prevented."
            )

    @property
    def further_formulas(self) -> dict[str, str]:
        """By key, the formulas that one kind of estimator takes in place of `formula`."""
        given = {"sequential_formula": self.sequential_formula, "msm_formula": self.msm_formula}
        return {key: formula for key, formula in given.items() if formula}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, formula in self.further_formulas.items():
            if parse_formula(formula).left.key != name_key(self.column):
                raise InputError(f"'{key}' must begin \"{name_key(self.column)} ~\".")
        if self.repeated and self.kind.ends_follow_up:
            raise InputError("a survival outcome cannot be 'repeated'. Remove that key.")
        return self


class Survival(Outcome):
    """An event that ends follow-up, whose hazard in each interval has a logistic model.

    Example:
        >>> gf.Survival("died ~ sqrt(cd4) + art + ns(month, 3)").column
        'died'
    """

    type: Literal["survival"] = "survival"


class ContinuousOutcome(Outcome):
    """A number that is measured at the last time, or at every time, with a linear model."""

    type: Literal["continuous"] = "continuous"


class BinaryOutcome(Outcome):
    """A 0 or 1 that is measured at the last time, or at every time, with a logistic model."""

    type: Literal["binary"] = "binary"


class Competing(Modelled):
    """An event that prevents the outcome."""

    effect: Literal["total", "direct"] = "total"
    """The effect to estimate: "total" lets it prevent the outcome, and "direct" treats it as
    censoring."""


class Censoring(Modelled):
    """Loss to follow-up. Strategies always prevent it; its model weights the observed risk."""
