"""A result as its tables and figures see it: the user's words, and which rows come first."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from gformula.disclosure import Disclosure
from gformula.errors import InputError, listing, suggest
from gformula.estimators.cohort import ESTIMATORS
from gformula.estimators.cohort.curves import Quantity
from gformula.inference.intervals import INTERVALS
from gformula.inference.replicates import Replicates
from gformula.manifest import Facts, Manifest, SavedAnalysis
from gformula.measures import ANY_NUMBER, MEASURES, difference_of
from gformula.numerics.arrays import Array
from gformula.outcomes import OutcomeKind
from gformula.prose import capitalised, means_death, outcome_in_words
from gformula.registry import Named
from gformula.reporting.population import PopulationWords, words_for
from gformula.spec.specification import NATURAL_COURSE
from gformula.sweeps import RuleFamily

MOST_STRATEGIES = 6
# For `select`: everyone, by the first estimator and the main interval; and that at the last time.
MAIN_ROWS: dict[str, Any] = {"estimator": None, "method": None, "subgroup": ""}
AT_END: dict[str, Any] = MAIN_ROWS | {"time": None}
CALENDAR = "day|week|month|year|time|age"


def pick(what: str, given: Any, known: Iterable[Any]) -> Any:
    """Check the given choice against those known, or without one take the first."""
    known = list(dict.fromkeys(known))
    if not known:
        raise InputError(f"this result has no {what} to show.")
    if given is not None and given not in known:
        hint = suggest(str(given), map(str, known))
        raise InputError(f"this result has no {what} '{given}'. {hint}")
    return known[0] if given is None else given


def method_label(method: str) -> str:
    return INTERVALS[method].label if method in INTERVALS else method


def estimator_title(name: str) -> str:
    return ESTIMATORS[name].title if name in ESTIMATORS else name


def by_preference(methods: Iterable[str]) -> list[str]:
    """Sort interval methods with the most trustworthy first."""
    used = dict.fromkeys(methods)
    return [name for name in dict.fromkeys([*INTERVALS, *used]) if name in used]


@dataclass(frozen=True)
class Focus:
    """One quantity, with every method's interval and its replicates, in the units shown."""

    label: str
    rows: pd.DataFrame
    imputed: Array
    impute_first: Array
    bootstrap_first: Array
    is_withheld: bool
    title: str = ""


def focus_on(
    replicates: Replicates, name: str, rows: pd.DataFrame, label: str, scale: float = 1.0
) -> Focus:
    """Gather one quantity's intervals and replicates, multiplied by `scale`."""
    position = replicates.names.index(name)
    arrays = (replicates.imputed, replicates.impute_first, replicates.bootstrap_first)
    imputed, impute_first, bootstrap_first = (scale * array[..., position] for array in arrays)
    intervals = rows.set_index("method")[["estimate", "lower", "upper"]] * scale
    is_withheld = bool(np.any(rows.get("withheld", 0)))
    return Focus(label, intervals, imputed, impute_first, bootstrap_first, is_withheld)


@dataclass(frozen=True)
class View:
    """A saved result as its tables and figures see it, in the user's words."""

    estimates: pd.DataFrame
    replicates: Replicates
    tables: Mapping[str, pd.DataFrame]
    manifest: Manifest
    shown: Sequence[str] | None = None  # the strategies to draw, where not all
    colours: Mapping[str, Any] = field(default_factory=dict)  # the caller's, by strategy

    def __contains__(self, topic: Named) -> bool:
        """Whether the result has this topic's table, even an empty one."""
        return topic.name in self.tables

    def __getitem__(self, topic: Named) -> pd.DataFrame:
        """Give this topic's table, or an empty one if the result lacks it."""
        tables = {"estimates": self.estimates, **self.tables}
        return tables[topic.name] if topic.name in tables else pd.DataFrame()

    @property
    def facts(self) -> Facts:
        assert self.manifest.facts, "only a cohort's result has a view"
        return self.manifest.facts

    @cached_property
    def analysis(self) -> SavedAnalysis:
        return SavedAnalysis.model_validate(self.manifest.analysis)

    @property
    def rule(self) -> Disclosure:
        return self.analysis.report.disclosure

    @property
    def methods(self) -> list[str]:
        return by_preference(self.facts.methods)

    @property
    def level(self) -> str:
        return f"{100 * self.manifest.level:.4g}%"

    @property
    def outcome_kind(self) -> OutcomeKind:
        return self.facts.outcome_kind

    @property
    def measure(self) -> str:
        return self.outcome_kind.measure

    @property
    def endings(self) -> dict[str, str]:
        """The events that end follow-up, in words, by their columns in the table `person_time`."""
        words = {"events": self.outcome} if self.outcome_kind.ends_follow_up else {}
        if self.facts.competing:
            words["competing"] = self.label(self.facts.competing)
        return words

    @property
    def compared(self) -> list[str]:
        """The strategies that are set against the reference, the user's own first."""
        others = [name for name in self.facts.strategies if name != self.facts.reference]
        return sorted(others, key=lambda name: name == "natural course")

    @property
    def better(self) -> str | None:
        """Which way the outcome should go, if that is known."""
        return self.analysis.outcome.better or self.outcome_kind.better

    def showing(self, strategies: Iterable[str] | None, colours: Any = None) -> "View":
        """Choose the strategies that a figure shows.

        `colours` go by strategy, or in the order of the strategies shown.
        """
        known = self.facts.strategies
        checked = partial(pick, "strategy", known=known)
        strategies = [strategies] if isinstance(strategies, str) else strategies
        shown = None if strategies is None else list(map(checked, strategies))
        if colours is not None and not isinstance(colours, Mapping):
            colours = [colours] if isinstance(colours, str) else list(colours)
            if len(colours) < len(shown or known):
                raise InputError(f"give a colour for each of {listing(shown or known)}.")
            colours = dict(zip(shown or known, colours, strict=False))
        chosen = {checked(name): colour for name, colour in (colours or {}).items()}
        return replace(self, shown=shown, colours=chosen)

    def looks_best(self, family: RuleFamily) -> str | None:
        """Name the rule of a sweep with the best estimate, if it is known which way is better."""
        if not self.better or "estimate" not in self.estimates:  # a coverage study has none
            return None
        rows = self.showing(None).select(self.measure, **AT_END).set_index("strategy")
        estimates = rows["estimate"].reindex(family.members).dropna()
        if estimates.empty:
            return None
        return str(estimates.idxmin() if self.better == "lower" else estimates.idxmax())

    @cached_property
    def featured(self) -> list[str]:
        """The strategies that a report shows, where there are too many to show everywhere.

        They are the reference, a sweep's ends and its best-looking member, and an even choice of
        the rest.
        """
        every = self.facts.strategies
        if len(every) <= MOST_STRATEGIES:
            return every
        chosen = {self.facts.reference, NATURAL_COURSE}
        for family in self.analysis.families:
            members, best = list(family.members), self.looks_best(family)
            inner = best if best and best in members[1:-1] else members[len(members) // 2]
            chosen |= {members[0], inner, members[-1]}
        others = [name for name in every if name not in chosen | self.analysis.swept]
        room = max(MOST_STRATEGIES - len(chosen.intersection(every)), 2)
        places = np.linspace(0, len(others) - 1, min(len(others), room))
        chosen.update(others[round(place)] for place in places)
        return [name for name in every if name in chosen]

    def with_featured(self) -> "View":
        """Show only the featured strategies."""
        return self if self.featured == self.facts.strategies else self.showing(self.featured)

    @property
    def choice_in_words(self) -> str:
        """The end of a caption, where only the featured strategies are shown."""
        shown, every = len(self.featured), len(self.facts.strategies)
        return "" if shown == every else f" Only {shown} of the {every} strategies are shown."

    def only_shown(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Keep the rows of the strategies that are shown, in their order."""
        if self.shown is None or "strategy" not in rows:
            return rows
        order = pd.Index(dict.fromkeys(self.shown)).get_indexer(rows["strategy"])
        if (order < 0).all():
            raise InputError(
                "none of those strategies has such an estimate. A reference has no contrast."
            )
        return rows.iloc[np.argsort(order, kind="stable")[(order < 0).sum() :]]

    def positions(self, rows: pd.DataFrame) -> Array:
        """Find these estimates among the replicates."""
        labels = rows[list(Quantity._fields)].itertuples(index=False, name=None)
        names = [Quantity(*label).name for label in labels]
        return np.asarray(pd.Index(self.replicates.names).get_indexer(names))

    @property
    def headline_measure(self) -> str:
        return difference_of(self.measure) if self.compared else self.measure

    @property
    def last_time(self) -> float:
        return float(self.estimates.loc[self.estimates["measure"] == self.measure, "time"].max())

    def label(self, name: str) -> str:
        return self.analysis.label(name)

    def is_named_binary(self, treatment: str) -> bool:
        """Whether a treatment is binary and has a label, so that "no ART" reads well."""
        has_label = treatment in self.analysis.report.labels
        return has_label and treatment in self.facts.binary_treatments

    @property
    def outcome(self) -> str:
        return outcome_in_words(self.facts, self.analysis)

    @property
    def unit(self) -> str | None:
        visits = self.analysis.visits
        return self.analysis.report.time_unit or (visits.unit if visits else None)

    @property
    def cohort_time_label(self) -> str:
        """The label of an axis of the cohort's times, which with late entry may be ages."""
        if not self.unit:
            return capitalised(self.time_name) if self.time_name.islower() else self.time_name
        is_plain = re.fullmatch("(day|week|month|year|time)s?", self.time_name, re.I)
        is_other_scale = self.analysis.late_entry and not is_plain
        return f"{capitalised(self.time_name) if is_other_scale else 'Time'} ({self.unit})"

    @property
    def time_name(self) -> str:
        return self.label(self.analysis.time)

    @property
    def population(self) -> PopulationWords:
        """The words for whom the estimates are of, and for the time that they count from."""
        return words_for(self)

    def cohort_moment(self, time: float) -> str:
        """Name a time on the cohort's own scale, such as "36 months" or "visit 3"."""
        return f"{time:.6g} {self.unit}" if self.unit else f"{self.time_name} {time:.6g}"

    def end_of(self, time: float) -> float | None:
        return self.facts.ends[self.facts.times.index(time)]

    def when(self, time: float) -> str:
        """Say when an estimate holds, such as "by 36 months".

        A risk is by the end of its row's interval, as is a dated measurement.
        """
        ends = self.estimates.loc[self.estimates["measure"] == self.measure, "interval_end"]
        end = self.end_of(time) if ends.notna().any() else None
        word = "at" if end is None else self.outcome_kind.preposition
        if len(self.facts.times) == 1 and end is None:
            return ""
        if end is not None and not self.unit and not re.search(CALENDAR, self.time_name, re.I):
            return f"{word} the end of interval {time:.6g}"  # there is no visit 7 after visit 6
        return f"{word} {self.population.moment(time if end is None else end)}"

    @property
    def conditions(self) -> str:
        """Whom and which world the estimates refer to, as words that follow them."""
        return self.population.among + self.prevention

    @property
    def prevention(self) -> str:
        """The words for any event that the estimates suppose to have been prevented."""
        facts, competing = self.facts, self.analysis.competing
        prevented = facts.competing if competing and competing.effect == "direct" else None
        names = [name for name in (prevented, facts.censoring) if name]
        if any(means_death(f"{name} {self.label(name)}") for name in names):
            return f", had nobody died{' of other causes' if means_death(self.outcome) else ''}"
        return f", had {self.label(prevented)} been prevented" if prevented else ""

    def measure_label(self, measure: str, variable: str = "") -> str:
        return MEASURES[measure].label.format(
            outcome=self.outcome,
            competing=self.label(self.facts.competing or ""),
            variable=self.label(variable),
            unit=f" ({self.unit})" if self.unit else "",
        )

    def against(self, reference: str) -> str:
        """Name any reference, in words that follow a measure or a strategy."""
        return f" against {self.label(reference)}" if reference else ""

    def quantity(self, measure: str, reference: str = "", time: float | None = None) -> str:
        """Name a measure with any reference, and its time, which by default is the last."""
        when = self.when(self.last_time if time is None else time)
        return f"{self.measure_label(measure)}{self.against(reference)} {when}".strip()

    @property
    def headline(self) -> str:
        """The headline measure in words, with its reference and its time."""
        return self.quantity(self.headline_measure, self.facts.reference if self.compared else "")

    def select(self, measure: str, table: pd.DataFrame | None = None, **keys: Any) -> pd.DataFrame:
        """Select the rows of one measure, from the estimates or from a `table` like them.

        A key given as None takes its main value, and one that is left out takes all.
        """
        rows = self.estimates if table is None else table
        chosen = rows["estimator"].to_numpy() != "observed"
        for key, given in {"measure": measure, **keys}.items():
            values = rows[key].to_numpy()
            known = pd.unique(values[chosen]).tolist()
            if key == "method":
                known = by_preference(known)
            elif key == "time":
                known = sorted(known, reverse=True)
            elif key == "strategy":
                known = sorted(known, key=lambda name: name == "natural course")
            chosen &= values == pick(key, given, known)
        return rows[chosen] if "strategy" in keys else self.only_shown(rows[chosen])

    def drawn_measure(self, measure: str | None) -> str:
        """Give the chosen measure, or else the headline one. Refuse one without replicates."""
        if measure in MEASURES and not MEASURES[measure].is_replicated:
            raise InputError("the number needed to treat comes from 'risk_difference'. Plot that.")
        return measure or self.headline_measure

    def focus(self, measure: str | None, **keys: Any) -> Focus:
        """Gather one estimate's intervals and replicates, with its words."""
        measure = self.drawn_measure(measure)
        rows = self.select(measure, **keys)
        row = rows.iloc[0]
        name = Quantity(*row[list(Quantity._fields)]).name
        who = self.label(row.strategy) + self.against(row.reference)
        title = ", ".join(filter(None, [who, self.label(row.subgroup), self.when(row.time)]))
        label = self.measure_label(measure, row.variable)
        focus = focus_on(self.replicates, name, rows, label, MEASURES[measure].shown_times)
        return replace(focus, title=f"{capitalised(estimator_title(row.estimator))}: {title}")


def show_interval(estimate: float, lower: float, upper: float, digits: int) -> str:
    def show(value: float) -> str:
        text = f"{value:.{digits}f}"
        return text.lstrip("-") if not float(text) else text

    if np.isnan(estimate):
        return "undefined"
    if np.isnan(lower + upper):
        return show(estimate)
    return f"{show(estimate)} ({show(lower)} to {show(upper)})"


def digits_for(values: pd.DataFrame, least: int) -> int:
    """Choose enough decimals to tell the limits from the estimate."""
    sizes = (values["upper"] - values["lower"]).abs().dropna()
    sizes = sizes if (sizes > 0).any() else values["estimate"].abs().dropna() / 2
    typical = sizes[sizes > 0].median()
    return least if np.isnan(typical) else int(np.clip(np.ceil(-np.log10(typical / 4)), least, 8))


def interval_texts(rows: pd.DataFrame, name: str, least: int = 1) -> list[str]:
    """Write each row as text, such as "4.7 (4.1 to 5.4)", with risks in percent.

    `name` is their measure's, if they have one.
    """
    measure = MEASURES.get(name, ANY_NUMBER)
    values = rows[["estimate", "lower", "upper"]] * measure.shown_times
    digits = digits_for(values, 2 if measure.is_ratio else least)
    show = partial(show_interval, digits=digits) if measure.is_replicated else _needed_to_treat
    withheld = rows.get("withheld", np.zeros(len(rows)))
    return [
        "withheld" if is_withheld == 1 else show(*row)
        for row, is_withheld in zip(values.to_numpy(), withheld, strict=True)
    ]


def _needed_to_treat(estimate: float, lower: float, upper: float) -> str:
    """Write a number needed to treat, whose interval may pass through no effect."""

    def show(value: float) -> str:
        return f"{abs(value):.0f} to {'benefit' if value > 0 else 'harm'}"

    if np.isnan(estimate + lower + upper):
        return "undefined" if np.isnan(estimate) else show(estimate)
    if lower * upper < 0:
        return f"{show(estimate)} ({show(lower)}, through no effect, to {show(upper)})"
    return "{} ({:.0f} to {:.0f})".format(show(estimate), *sorted([abs(lower), abs(upper)]))


def show_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5, round(seconds / 5) * 5)} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"
