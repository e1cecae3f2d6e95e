"""What a topic is made of: a table, its rule on small counts, its messages and its exhibits."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, Flag, auto
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import pandas as pd

from gformula.data.cohort import Cohort
from gformula.data.provenance import Provenance
from gformula.disclosure import Disclosure, blanked, small_and_next
from gformula.estimators.cohort.combined import Diagnostics
from gformula.estimators.cohort.stored import Stored
from gformula.imputation.cohort.base import CohortImputer, Log
from gformula.inference.replicates import Replicates
from gformula.inference.schedule import Schedule
from gformula.messages import Message
from gformula.numerics.arrays import Array
from gformula.outcomes import Tally
from gformula.plan.fitting import CompletedCohort
from gformula.plan.plan import Plan
from gformula.reporting.figures.style import Canvas
from gformula.reporting.manuscript import captioned
from gformula.reporting.view import View
from gformula.spec.specification import Specification

# Tables from which nothing has been withheld yet. A result holds them by name, and only
# `released` turns one kind into the other.
Tables: TypeAlias = dict["Topic", pd.DataFrame]


@dataclass
class Study:
    """An analysis and its fit to the original data, from which tables and messages are made."""

    spec: Specification
    plan: Plan
    cohort: Cohort  # with its blanks
    provenance: Provenance
    steps: list[tuple[str, int]]  # how many people remain after each step of loading them
    stored: Stored  # the estimators, and what each replicate keeps of them
    schedule: Schedule
    imputer: CohortImputer | None
    log: Log  # of the first imputation
    imputed: Cohort  # that imputation
    completed: CompletedCohort  # the same, as the estimators see it. Only for `make`
    diagnostics: Diagnostics
    tables: Tables = field(default_factory=dict)  # those made so far

    @property
    def clock(self) -> str:
        """The word for the estimates' times in a message, such as "month"."""
        return self.plan.timeline.time or "time"

    def let_go(self) -> None:
        """Free what is as large as the cohort, once the first tables and messages are made."""
        del self.completed
        for found in self.diagnostics.findings.values():
            found.weights = found.stabilised = None


class Replication(NamedTuple):
    """What the replicates of an analysis gave."""

    estimates: pd.DataFrame
    earlier: pd.DataFrame  # the estimates at earlier times, which were not asked for
    replicates: Replicates
    failures: pd.DataFrame
    everyone: Tally  # the people and their events, in the first imputation


class Gate(Protocol):
    """Decides which estimates would describe few people, or give away a small count."""

    def guarded(self, table: pd.DataFrame) -> pd.DataFrame:
        """Withhold such rows from a table of estimates."""

    def hides(self, table: pd.DataFrame) -> Array:
        """Flag the rows whose `estimator` and `strategy` have no estimate that may be shown."""


@dataclass(frozen=True)
class Guard:
    """What a topic's rule may consult."""

    rule: Disclosure
    tables: Tables  # all that are to be released, with nothing withheld yet
    gate: Gate | None = None  # None where there are no estimates of a cohort
    redact: Callable[[str], str] = str  # takes the counts and values out of a text


Rule: TypeAlias = Callable[[pd.DataFrame, Guard], pd.DataFrame]


def through_the_gate(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Withhold from a table of estimates: the one rule for all such tables."""
    assert guard.gate, "estimates cannot leave without their gate"
    return guard.gate.guarded(table)


def tells_of_nobody(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Release a table whole, as it is about models or settings and not about people."""
    return table


def withheld_as_made(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Release a table whole, as whatever made it has applied the rule already."""
    return table


def rough(*values: str) -> Rule:
    """Make the rule for a table that tells of people only through these columns of estimates."""
    return lambda table, guard: guard.rule.with_rough(table, *values)


def by_time(at_risk: str, *outcomes: str, counts: Sequence[str] = ()) -> Rule:
    """Make the rule for a table that counts those `at_risk` at each time, and their `outcomes`.

    The outcomes of few people are withheld. These and any further `counts` are rounded.
    """

    def rule(table: pd.DataFrame, guard: Guard) -> pd.DataFrame:
        few = small_and_next(table[at_risk], guard.rule.fewest_described)
        return guard.rule.with_coarse(blanked(table, few, outcomes), at_risk, *outcomes, *counts)

    return rule


@dataclass(frozen=True)
class Drawing:
    """A figure. It is saved under `name`, and `draw` returns its axes."""

    name: str
    caption: str
    draw: Callable[[Canvas], Any]


@dataclass(frozen=True)
class Text:
    """A paragraph, in which `backticks` mark code unless it is `literal`."""

    text: str
    literal: bool = True


@dataclass(frozen=True)
class Listing:
    items: Sequence[str]
    numbered: bool = False


@dataclass(frozen=True)
class Verbatim:
    text: str


Content: TypeAlias = Drawing | Text | Listing | Verbatim | pd.DataFrame
Plot: TypeAlias = Callable[[View, Canvas], Any]


class Section(Enum):
    """The sections of the report, in their order, with their headings."""

    PROTOCOL = "Protocol"
    WHO = "Who was studied"
    TABLES = "Tables"
    FIGURES = "Figures"
    ROBUSTNESS = "How robust the answer is"
    DIAGNOSTICS = "Diagnostics"
    MODELS = "Models"
    METHODS = "Methods"
    APPENDIX = "Appendix: records and codes"
    RERUNNING = "To run it again"


class Output(Flag):
    """Where an exhibit appears besides the report. These take its tables, and Word its figures."""

    NONE = 0
    WORD = auto()  # manuscript.docx
    TABLES = auto()  # tables.md, tables.tex and tables.html
    SUMMARY = auto()  # summary.txt, the terminal and a notebook
    MANUSCRIPT = WORD | TABLES
    ALL = MANUSCRIPT | SUMMARY


@dataclass(frozen=True)
class Exhibit:
    """Something that a topic shows to a reader, and its place. It is drawn from a saved result."""

    section: Section
    contents: Callable[[View], Iterable[Content]]
    order: int = 0  # within the section. Among equals, topics come as they are registered
    also_in: Output = Output.NONE
    needs_rows: bool = True  # it is left out unless the topic's table has some


def figure(name: str, caption: str, plot: Plot) -> Callable[[View], list[Drawing]]:
    """Make the contents of an exhibit that is one figure, with a caption that never changes."""
    return lambda view: [Drawing(name, caption, partial(plot, view))]


def diagnostic_figure(
    name: str, caption: str, plot: Plot, order: int = 0, over_time: bool = True
) -> Exhibit:
    """Show a figure of the featured strategies. One that is `over_time` needs several times."""

    def contents(view: View) -> Iterator[Drawing]:
        if len(view.facts.times) > 1 or not over_time:
            yield Drawing(name, caption, partial(plot, view.with_featured()))

    return Exhibit(Section.DIAGNOSTICS, contents, order)


def diagnostic_table(caption: str, table: Callable[[View], pd.DataFrame]) -> Exhibit:
    """Show a table of the featured strategies, after the diagnostic figures."""
    return Exhibit(
        Section.DIAGNOSTICS, lambda view: [captioned(table(view.with_featured()), caption)], 1
    )


@dataclass(frozen=True, eq=False)
class Topic:
    """One table of a result, with all that belongs to it.

    Args:
        name: Its key in `result.tables`, and its file's name.
        rule: Withholds what would tell of too few people. It has no default, so that no table
            leaves unprotected by oversight. It is not called for an empty table.
        make: Makes the table from the fit to the original data, or gives None where it does not
            apply. A rerun's table is made by the rerun.
        check: Gives the messages that the table calls for, if it has any rows.
        exhibits: What a reader is shown of it.
        derive: As `make`, for a table that needs the replicates.
    """

    name: str
    rule: Rule
    make: Callable[[Study], pd.DataFrame | None] | None = None
    check: Callable[[pd.DataFrame, Study], Iterable[Message]] | None = None
    exhibits: Sequence[Exhibit] = ()
    derive: Callable[[Study, Replication], pd.DataFrame | None] | None = None

    def __post_init__(self) -> None:
        if not callable(self.rule):
            raise TypeError(f"the topic '{self.name}' needs a rule on small counts")
