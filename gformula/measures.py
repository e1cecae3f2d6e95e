"""The facts of each measure in the estimates. Nothing else infers them from its name."""

import math
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Measure:
    """One thing that is estimated, such as a risk or a risk ratio."""

    name: str
    label: str  # for a heading; it may hold {outcome}, {competing}, {variable} and {unit}
    level: str  # the measure under each strategy that it comes from, or its own name
    scale: Literal["level", "difference", "ratio", "inverse difference"] = "level"
    effect: str = ""  # its words in the protocol, if it is an effect on the outcome

    @property
    def of_risks(self) -> bool:
        return self.level in ("risk", "competing_risk")

    @property
    def of_a_variable(self) -> bool:
        return self.level == "variable_mean"

    @property
    def is_contrast(self) -> bool:
        return self.scale != "level"

    @property
    def is_ratio(self) -> bool:
        """Whether it is a ratio, and so is pooled on the log scale and drawn on one."""
        return self.scale == "ratio"

    @property
    def is_additive(self) -> bool:
        """Whether it is in the units of its level."""
        return self.scale in ("level", "difference")

    @property
    def is_replicated(self) -> bool:
        """Whether each replicate has a value of it.

        The number needed to treat has none: it is worked out from the risk difference's limits.
        """
        return self.scale != "inverse difference"

    @property
    def is_main(self) -> bool:
        """Whether it is the outcome's risk or mean, or a difference or ratio of those."""
        return self.level in ("risk", "mean") and self.is_replicated

    @property
    def in_percent(self) -> bool:
        return self.of_risks and self.is_additive

    @property
    def shown_times(self) -> int:
        """The number that its values are multiplied by for a reader."""
        return 100 if self.in_percent else 1

    @property
    def unit_in_words(self) -> str:
        """Its unit, as that follows a number in a sentence."""
        return "" if not self.in_percent else " percentage points" if self.is_contrast else "%"

    @property
    def no_effect(self) -> float:
        return 1.0 if self.is_ratio else 0.0

    @property
    def limits(self) -> tuple[float, float]:
        if not self.in_percent:
            return -math.inf, math.inf
        return -1.0 if self.is_contrast else 0.0, 1.0

    @property
    def words(self) -> str:
        return self.name.replace("_", " ")


MEASURES = {
    measure.name: measure
    for measure in [
        Measure("risk", "Risk of {outcome} (%)", "risk"),
        Measure(
            "risk_difference", "Risk difference (% points)", "risk", "difference", "risk difference"
        ),
        Measure("risk_ratio", "Risk ratio", "risk", "ratio", "risk ratio"),
        Measure("mean", "Mean {outcome}", "mean"),
        Measure("mean_difference", "Mean difference", "mean", "difference", "difference in means"),
        Measure("competing_risk", "Risk of {competing} (%)", "competing_risk"),
        Measure(
            "competing_risk_difference",
            "Risk difference for {competing} (% points)",
            "competing_risk",
            "difference",
        ),
        Measure("competing_risk_ratio", "Risk ratio for {competing}", "competing_risk", "ratio"),
        Measure(
            "nnt", "Number needed to treat", "risk", "inverse difference", "number needed to treat"
        ),
        Measure("rmst", "Restricted mean survival{unit}", "rmst"),
        Measure(
            "rmst_difference",
            "Difference in restricted mean{unit}",
            "rmst",
            "difference",
            "difference in restricted mean survival",
        ),
        Measure("hazard_ratio", "Average hazard ratio", "hazard", "ratio", "average hazard ratio"),
        Measure("variable_mean", "Mean {variable}", "variable_mean"),
        Measure(
            "variable_mean_difference",
            "Difference in mean {variable}",
            "variable_mean",
            "difference",
        ),
    ]
}
ANY_NUMBER = Measure("", "Estimate", "")  # for the estimates of `infer`


def contrast_of(level: str, scale: str) -> Measure | None:
    """Find the measure that compares two strategies' `level` on this scale, if there is one."""
    return next(
        (
            measure
            for measure in MEASURES.values()
            if (measure.level, measure.scale) == (level, scale)
        ),
        None,
    )


def difference_of(level: str) -> str:
    difference = contrast_of(level, "difference")
    assert difference, "every level has one"
    return difference.name
