"""A whole analysis, and the TOML file that holds one."""

import datetime
import tomllib
import unicodedata
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, model_validator

from gformula.data.columns import show_number
from gformula.data.readers.arrow import is_table
from gformula.data.readers.decoding import decode_text
from gformula.errors import InputError, Problems, listing, suggest
from gformula.spec.alternatives import COMPLETE_CASES, CRUDE, MAIN, MAIN_ONLY, changed, normalised
from gformula.spec.base import Settings, Several, spelled_out
from gformula.spec.data import DataSettings, Grid, Visits
from gformula.spec.records import Definition, RecordColumn, definitions_of
from gformula.spec.settings import (
    TRIAL_TIME,
    Estimation,
    Finite,
    Imputation,
    Inference,
    Report,
    Sensitivity,
    Trials,
)
from gformula.spec.sweep import check_sweep
from gformula.spec.variables import Censoring, Competing, Modelled, Outcome, Variable
from gformula.sweeps import every_strategy

NATURAL_COURSE = "natural course"
MOST_ANALYSIS_BYTES = 1_000_000
DATA_SUFFIXES = (".csv", ".dta", ".xlsx", ".gz")
CURLY_QUOTES = "\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}"


class Specification(DataSettings):
    """Every table of an analysis file, checked against each other."""

    visits: Visits | None = None
    """How dated records become a grid: a `Visits`."""
    records: dict[str, RecordColumn] = {}
    """By name, the columns that are made from dated tables."""
    trials: Trials | None = None
    """A sequence of trials in place of one time zero: a `Trials`."""
    variables: Several[Variable] = ()
    """The time-varying variables and treatments, in their order within an interval."""
    outcome: Outcome
    """What the strategies are compared on: an `Outcome`."""
    competing: Competing | None = None
    """An event that prevents the outcome: a `Competing`."""
    censoring: Censoring | None = None
    """Loss to follow-up: a `Censoring`."""
    strategies: dict[str, dict[str, Annotated[Any, AfterValidator(spelled_out)]]] = {}
    """For each strategy, the rule for each variable that it sets."""
    sweep: dict[str, Several[Finite]] = {}
    """By name, the values for which {name} stands in a strategy's name and rules."""
    estimation: Estimation = Estimation()
    """What to estimate: an `Estimation`."""
    imputation: Imputation = Imputation()
    """How to fill in missing values: an `Imputation`."""
    sensitivity: Sensitivity | None = None
    """Departures from missing at random to try: a `Sensitivity`."""
    inference: Inference = Inference()
    """Which intervals: an `Inference`."""
    report: Report = Report()
    """Words for tables and figures: a `Report`."""
    alternatives: dict[str, Annotated[dict[str, Any], AfterValidator(normalised)]] = {}
    """By name, the changes with which the analysis is run again, on the same seed."""

    @property
    def endings(self) -> list[Modelled]:
        """Those of censoring, the competing event and the outcome that are given, in that order."""
        return [part for part in (self.censoring, self.competing, self.outcome) if part]

    @property
    def treatments(self) -> list[str]:
        """The columns that some strategy sets."""
        return list(dict.fromkeys(name for rules in self.strategies.values() for name in rules))

    @property
    def all_variables(self) -> list[Variable]:
        """The variables that are listed, then any treatment that is not, which must be fixed at
        entry.
        """
        listed = {variable.column for variable in self.variables}
        unlisted = [Variable(name=name) for name in self.treatments if name not in listed]
        return [*self.variables, *unlisted]

    def grid(self) -> Grid | None:
        """The grid that [visits] describes, if there is one."""
        return self.visits.grid(self.late_entry, self.time_zero) if self.visits else None

    def record_definitions(self) -> list[Definition]:
        """The tables under [records]."""
        return definitions_of(self.records, self.id, self.visits)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        """Check the tables against each other, and report all their faults at once."""
        problems = Problems()
        listed = [variable.column for variable in self.variables]
        roles = [*listed, *(part.column for part in self.endings), self.id, self.time]
        for name, count in Counter(filter(None, roles)).items():
            if count > 1:
                problems.add(f"{name} is listed twice. Give each column one role.")
        with problems.collect():
            self.outcome.check_competing(self.competing)
        each_row_a_person = self.wide or (self.visits and not self.visits.date)
        if self.time and not self.id and not each_row_a_person:
            problems.add("'id' in [data] must name the column that identifies a person.")
        if self.visits and (self.wide or not self.time):
            problems.add("[visits] needs 'time' in [data], to name the grid, and no 'wide'.")
        with problems.collect("[trials]"):
            self._check_trials()
        with problems.collect("[visits]"):
            self.grid()
        with problems.collect():
            self.record_definitions()
        derived = {variable.column for variable in self.variables if variable.value is not None}
        for strategy, rules in self.strategies.items():
            if not strategy.strip() or (strategy == NATURAL_COURSE and rules):
                problems.add(f"a strategy cannot be called '{strategy}'. Rename it.")
            for name in rules:
                if name in roles and name not in listed:
                    problems.add(f"strategy '{strategy}' sets {name}, which is no treatment.")
                elif name in derived:
                    problems.add(
                        f"strategy '{strategy}' sets {name}, which is derived. Set its inputs."
                    )
        with problems.collect():
            check_sweep(self.strategies, self.sweep)
        problems.raise_any()
        known = [*every_strategy(self.strategies, self.sweep), NATURAL_COURSE]
        if (reference := self.estimation.reference) and reference not in known:
            problems.add(
                f"'reference' is '{reference}', which is no strategy. {suggest(reference, known)}"
            )
        problems.raise_any()
        for name in self.alternatives:
            with problems.collect(f"the alternative '{name}'"):
                self.alternative(name)
        problems.raise_any()
        return self

    def _check_trials(self) -> None:
        """Refuse a sequence of trials that the data's settings cannot hold."""
        if not self.trials:
            return
        if not self.time:
            raise InputError("it needs 'time' in [data], and a row for each person and interval.")
        if TRIAL_TIME in (self.time, self.id, *(part.column for part in self.all_variables)):
            raise InputError(f"{TRIAL_TIME} is the time since a trial began. Rename that column.")
        starts, grid = self.trials.starts or (), self.grid()
        if starts and self.time_zero is not None and min(starts) < self.time_zero:
            raise InputError("'starts' begin before 'time_zero'. Remove 'time_zero' from [data].")
        if grid and (unknown := [start for start in starts if start not in grid.labels]):
            raise InputError(
                f"'starts' has {unknown[0]:g}, but the intervals begin at "
                f"{listing(map(show_number, grid.labels), 20)}. Choose among those."
            )

    def alternative(self, name: str) -> Self:
        """Return one of the `alternatives`, as an analysis of its own.

        Args:
            name: Which one.
        """
        if name not in self.alternatives:
            raise InputError(f"there is no such alternative. {suggest(name, self.alternatives)}")
        if not name.strip() or name.casefold() in (MAIN, CRUDE, COMPLETE_CASES):
            raise InputError("the report needs that name for a line of its own. Rename it.")
        changes = self.alternatives[name]
        if tables := [key for key in MAIN_ONLY if key in changes]:
            raise InputError(f"[{tables[0]}] belongs to the main analysis alone. Remove it here.")
        other = changed(self, changes | {"alternatives": False, "sensitivity": False})
        shared: dict[str, tuple[object, object]] = {
            "'seed'": (self.inference.seed, other.inference.seed),
            "'level'": (self.inference.level, other.inference.level),
            "the outcome's 'type'": (self.outcome.type, other.outcome.type),
        }
        if self.visits and other.visits:
            shared["'unit'"] = self.visits.unit, other.visits.unit
        if differing := [what for what, (ours, theirs) in shared.items() if ours != theirs]:
            raise InputError(
                f"{differing[0]} must be that of the main analysis, beside which it is shown. "
                "Leave it as it is, or run this as a separate analysis."
            )
        return other

    @classmethod
    def from_file(cls, path: str | Path) -> Self:
        """Read an analysis file. Paths in it are relative to the file.

        Args:
            path: The TOML file.
        """
        path = Path(path)
        tables = _read_toml(path)
        data = tables.pop("data", {})
        known = ["data", *(key for key in cls.model_fields if key not in DataSettings.model_fields)]
        problems = Problems()
        for key in [key for key in tables if key not in known]:
            is_of_data = key in DataSettings.model_fields
            hint = "Put it under [data]." if is_of_data else suggest(key, known)
            problems.add(f"{path.name}: unknown table or key '{key}'. {hint}")
            del tables[key]
        keys: dict[str, Any] = {"id": "id", "time": "time"}  # lets the other tables be checked too
        with problems.collect(f"{path.name}, data"):
            if not isinstance(data, dict):
                raise InputError("it must be a table, written [data].")
            DataSettings(**data)
            keys = normalised(data, path.parent)
        tables = normalised(tables, path.parent)
        if isinstance(alternatives := tables.get("alternatives"), dict):
            for name, changes in alternatives.items():
                if isinstance(changes, dict):
                    alternatives[name] = normalised(changes, path.parent)
        with problems.collect(path.name):
            specification = cls(**keys, **tables)
        problems.raise_any()
        return specification

    def describe(self) -> dict[str, Any]:
        """Return the settings that differ from their defaults, as plain values.

        Files are named without their folders.
        """
        return dict(_plain(self))


def unswept(spec: Specification) -> Specification:
    """Return the analysis with each family of strategies spelled out.

    The result has no alternatives, as those change the analysis as it was written.
    """
    if not spec.sweep:
        return spec
    strategies = every_strategy(spec.strategies, spec.sweep)
    return spec.model_copy(update={"strategies": strategies, "sweep": {}, "alternatives": {}})


def from_the_first_start(spec: Specification) -> Specification:
    """Move time zero to the first trial's start, so that whatever precedes it is history."""
    if not (spec.trials and spec.trials.starts):
        return spec
    return spec.model_copy(update={"time_zero": min(spec.trials.starts)})


def _plain(value: Any) -> Any:
    """Turn settings into values that JSON can hold, leaving out most defaults."""
    if isinstance(value, Settings):
        defaults = {key: field.default for key, field in type(value).model_fields.items()}
        always = ["family", "type", "nearest", "censoring"]  # as an absent key may mean another
        always += {"after_entry", "late_entry"} & value.model_fields_set  # each answers a warning
        return {
            key: _plain(item)
            for key, item in value
            if item is not None and (key in always or not _equal(item, defaults[key]))
        }
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if is_table(value):
        return "<data frame>"
    if isinstance(value, list | tuple) or (hasattr(value, "ndim") and value.ndim):
        return [_plain(item) for item in value]
    if hasattr(value, "item") and hasattr(value, "dtype"):  # a NumPy number
        return value.item()
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, Path):
        return value.name
    return str(value) if isinstance(value, float) and abs(value) == float("inf") else value


def _equal(value: Any, default: Any) -> bool:
    return type(value) is type(default) and bool(value == default)


def _read_toml(path: Path) -> dict[str, Any]:
    """Read an analysis file's tables, and say how to mend one that is not valid TOML."""
    try:
        with path.open("rb") as file:
            content = file.read(MOST_ANALYSIS_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    hint = "'gformula init DATA' writes one to start from."
    if len(content) > MOST_ANALYSIS_BYTES or path.suffix.lower() in DATA_SUFFIXES:
        raise InputError(f"{path.name} is not an analysis file. {hint}")
    text = decode_text(content, path.name, None, []).replace("\r\n", "\n").replace("\r", "\n")
    # Word processors and e-mail leave no-break spaces and accents in two pieces.
    text = unicodedata.normalize("NFC", text.replace("\N{NO-BREAK SPACE}", " "))
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        if any(quote in text for quote in CURLY_QUOTES):
            hint = "It has curly quotes: replace them with straight ones."
        elif "\\" in text:
            hint = "Write paths with / in place of \\."
        else:
            hint = 'Text goes in "quotes", and each key appears once in its table.'
        raise InputError(f"{path.name} is not valid TOML: {error}. {hint}") from None
