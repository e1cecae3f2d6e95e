"""Turns one column of cells, as typed or as stored, into numbers or levels."""

import datetime
import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from gformula.data.columns import MAX_LEVELS, Column, fold, show_number, told_apart
from gformula.data.readers.metadata import Counted, as_doubles
from gformula.data.readers.packed_text import distinct_in
from gformula.errors import InputError, count_of, listing, suggest
from gformula.messages import Message, message
from gformula.numerics.arrays import Array

BLANKS = ["", ".", "na", "nan", "n/a", "#n/a", "<na>", "null"]
EXTENDED_MISSING = [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"]
SPREADSHEET_ERROR = (
    r"^(#(DIV/0!|NAME\?|NULL!|NUM!|REF!|VALUE!|SPILL!|CALC!|FIELD!|BLOCKED!|CONNECT!|BUSY!|"
    r"UNKNOWN!|PYTHON!|ERROR!|GETTING_DATA)|Err:\d+|#{3,})$"
)
UNCALCULATED = "#UNCALCULATED"  # stands, with its cell's address, for a formula without a value
UNKNOWN = {"unknown", "missing", "not known", "don't know", "refused", "not recorded", "not done"}
TRUTH = {"yes": 1.0, "no": 0.0, "y": 1.0, "n": 0.0, "true": 1.0, "false": 0.0, "1": 1.0, "0": 0.0}
NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"
BELOW, ABOVE = "[<\N{LESS-THAN OR EQUAL TO}]", "[>\N{GREATER-THAN OR EQUAL TO}]"
LIMIT_SIGN = rf"^({BELOW}|{ABOVE})=?[\s\xa0]*"
DETECTION_LIMIT = rf"{LIMIT_SIGN}-?[\d.,]+([eE][+-]?\d+)?$"
SPACES = r"[\p{Zs}'\x{2019}]"
SPACED_NUMBER = rf"^[+-]?\d{{1,3}}({SPACES}\d{{3}})+([.,]\d+)?$"
POINT_NUMBER = r"^[+-]?\d*\.\d+$"
COMMA_NUMBER = r"^[+-]?\d*,\d+([eE][+-]?\d+)?$"


def looks_like_number(cell: str) -> bool:
    return bool(re.match(NUMBER, cell) or re.match(COMMA_NUMBER, cell))


def grouped(mark: str) -> str:
    """Return the pattern of numbers whose thousands are separated by `mark`."""
    other = re.escape("." if mark == "," else ",")
    return rf"^[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+({other}\d+)?$"


@dataclass(frozen=True)
class Cells:
    """One column and how to read it."""

    name: str
    series: pd.Series
    place: Callable[[int], str]
    missing: Sequence[float | str] = ()
    decimal: str | None = None  # as the user declared it
    decimal_seen: str | None = None  # as the rest of the file shows it; "?" where it cannot
    value_labels: Mapping[float, str] = field(default_factory=dict)
    messages: list[Message] = field(default_factory=list)
    counted: Counted | None = None
    takes_limits: bool = False  # of detection, such as <50
    times_each: Array | None = None  # where a cell stands for several rows, how many

    def fault(self, rows: Array, problem: str, kind: type[InputError] = InputError) -> InputError:
        """Make an error that names the first of the flagged rows, and counts them all."""
        flagged = np.flatnonzero(rows)
        count = self._count(rows)
        more = f" ({count_of(count, 'row')} in all)" if count > 1 else ""
        value = str(self.series.iloc[flagged[0]]).strip()[:60]
        return kind(f"{self.place(flagged[0])}: {self.name} is '{value}'{more}. {problem}")

    def note(self, code: str, text: str, about: str | None = None) -> None:
        """Add a message about how the column was read."""
        self.messages.append(message(code, text, about=about))

    def _count(self, flags: Array) -> int:
        """Count the rows that the flagged cells stand for."""
        return int(flags.sum() if self.times_each is None else self.times_each[flags].sum())

    def distinct(self) -> tuple[Array, "Cells"]:
        """Return each row's place among the distinct cells, and those cells.

        An error about one of them names the first row that has it.
        """
        places, values = distinct_in(self.series)
        return places, replace(
            self,
            series=values,
            place=lambda position: self.place(int((places == position).argmax())),
            times_each=np.bincount(places, minlength=len(values)),
        )

    def _declared(self) -> list[str]:
        """Return the user's codes for missing, in the form in which text is compared."""
        return [fold(code) if isinstance(code, str) else show_number(code) for code in self.missing]

    def as_written(self) -> pa.Array:
        """Return the cells as trimmed text, with nulls for every spelling of missing."""
        text = pa.array(self.series.astype("string[pyarrow]"), type=pa.large_string())
        text = pc.utf8_trim_whitespace(
            text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
        )
        blanks = pa.array([*BLANKS, *EXTENDED_MISSING, *self._declared()], type=pa.large_string())
        return pc.if_else(pc.is_in(pc.utf8_lower(text), blanks), None, text)

    def text(self) -> pa.Array:
        """Return the cells as written, and refuse any that is a spreadsheet's failed formula."""
        try:
            text = self.as_written()
        except UnicodeError:
            raise InputError(f"{self.name} holds bytes. Convert it to numbers or text.") from None
        if not any(pc.any(pc.starts_with(text, start)).as_py() for start in ("#", "Err:")):
            return text
        if (pending := _flags(pc.starts_with(text, UNCALCULATED))).any():
            cells = listing((cell.split()[-1] for cell in text.filter(pending).to_pylist()), 5)
            raise InputError(
                f"{self.place(int(pending.argmax()))}: {self.name} has formulas that were saved "
                f"without a value, in the cells {cells}. Open the file in Excel or LibreOffice, "
                "let it calculate, and save it."
            )
        if (broken := _matches(text, SPREADSHEET_ERROR)).any():
            raise self.fault(
                broken, "Repair the spreadsheet's formula, or list it under 'missing' in [data]."
            )
        return text

    def stored_as_dates(self) -> Array:
        """Flag the cells that are dates, and not text that spells one. A sheet may mix the two."""
        if self.series.dtype.kind == "M":
            return np.asarray(self.series.notna())
        if self.series.dtype != object or pd.api.types.infer_dtype(self.series) == "string":
            return np.zeros(len(self.series), dtype=bool)
        return np.array([isinstance(c, datetime.date) and c is not pd.NaT for c in self.series])

    def numbers(self) -> Array:
        """Return a column that is stored as numbers, with NaN for every code that means missing."""
        return self._blanked(as_doubles(self.series))

    def encode(
        self, factor: bool = False, order: Sequence[str | float] = ()
    ) -> tuple[Column, Array]:
        """Interpret the cells as numbers, 0/1 or levels, and return that kind with the values.

        `factor` says that the analysis treats the column as categorical, and `order` lists its
        levels. A missing cell is NaN.
        """
        dtype, dated = self.series.dtype, self.stored_as_dates()
        if dated.any() or dtype.kind in "mM":
            raise self.fault(
                dated | ~dated.any(),
                f"A number is needed here. Write year({self.name}), subtract another date from it, "
                "or compare it with a date in quotes, such as '2015-06-30'. In [visits], 'ages' "
                "turns a date of birth into an age.",
            )
        if pd.api.types.is_numeric_dtype(dtype):
            if self.counted and self.counted != Counted("years", 0):
                self.note("column_coding", f"{self.name} is used as a number of {self.counted}.")
            return self._numeric(as_doubles(self.series), factor, order)
        text = self.text()
        self._warn_of_limits_called_missing()
        if self.takes_limits and (encoded := self._with_limits(text, factor)):
            return encoded
        is_categorical = isinstance(dtype, pd.CategoricalDtype)
        values = self._as_numbers(text, factor or is_categorical)
        if values is not None:
            return self._numeric(values, factor or is_categorical, order)
        if is_categorical and not order:
            return self._factor(text, [str(level) for level in dtype.categories], dtype.ordered)
        return self._factor(text, [str(level) for level in order], bool(order))

    def _warn_of_limits_called_missing(self) -> None:
        codes = [code for code in self._declared() if re.match(DETECTION_LIMIT, code)]
        if codes and (
            count := self._count(self.series.astype(str).str.strip().isin(codes).to_numpy(bool))
        ):
            self.note(
                "limit_as_missing",
                f"{self.name} has {count_of(count, 'value')} such as '{codes[0]}', which "
                "'missing' lists. They would be imputed as if they could lie anywhere. Remove "
                f"that from 'missing', and {self._how_to_declare_limits}.",
                about=self.name,
            )

    @property
    def _how_to_declare_limits(self) -> str:
        return f"set detection_limits = [{json.dumps(self.name, ensure_ascii=False)}] in [data]"

    def _with_limits(self, text: pa.Array, factor: bool) -> tuple[Column, Array] | None:
        """Encode numbers among which some cells, such as <50, are beyond a limit of detection.

        Each such cell gets the nearest float beyond its limit. Without any, the result is None.
        """
        if not (is_limit := _matches(text, DETECTION_LIMIT)).any():
            return None
        values = self._as_numbers(pc.replace_substring_regex(text, LIMIT_SIGN, ""), False)
        if factor or values is None:
            fix = "A column of categories has no limit of detection. Remove it from that key."
            raise self.fault(is_limit, fix)
        is_below = _matches(text, f"^{BELOW}")
        below, above = is_limit & is_below, is_limit & ~is_below
        limits = [tuple(np.unique(values[flags]).tolist()) for flags in (below, above)]
        values[is_limit] = np.nextafter(values, np.where(is_below, -np.inf, np.inf))[is_limit]
        if np.isnan(values := self._blanked(values))[~is_limit].all():
            raise self.fault(is_limit, "No value lies within the limits. Leave the column out.")
        self.note(
            "counted_missing",
            f"{self.name} is beyond a limit of detection in "
            f"{count_of(self._count(is_limit), 'row')}, and is imputed there within that "
            "range.",
        )
        return Column(self.name, below=limits[0], above=limits[1]), values

    def _as_numbers(self, text: pa.Array, factor: bool) -> Array | None:
        """Read text as numbers or as yes and no, or return None where it holds levels."""
        is_number, valid = _matches(text, NUMBER), _flags(pc.is_valid(text))
        point_may_group = self.decimal == "," or self.decimal_seen in (",", "?")
        if point_may_group or (valid & ~is_number).any():
            text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
            squeezed = pc.replace_substring_regex(text, SPACES, "")
            text = pc.if_else(pa.array(_matches(text, SPACED_NUMBER)), squeezed, text)
            text = self._with_decimal_point(text)
            is_number = _matches(text, NUMBER)
        other = valid & ~is_number
        if not other.any():
            numbers = pc.cast(pc.utf8_ltrim(text, "+"), pa.float64())
            return np.array(numbers.to_numpy(zero_copy_only=False))
        lowered = pc.utf8_lower(text)
        distinct = pc.unique(lowered.drop_null())
        words = set(distinct.to_pylist()) if len(distinct) <= len(TRUTH) else {""}
        truth = {"t": 1.0, "f": 0.0} if words == {"t", "f"} else TRUTH
        if words <= truth.keys():
            position = pc.index_in(lowered, pa.array(list(truth), type=pa.large_string()))
            return np.take([*truth.values(), np.nan], np.asarray(position.fill_null(-1)))
        numeric_with_units = len(distinct) > 20 and _matches(distinct, r"^\W?\d").mean() > 0.9
        if not factor and (is_number.any() or numeric_with_units):
            if (limits := other & _matches(text, DETECTION_LIMIT)).any():
                raise self.fault(
                    limits,
                    "That is not a number but a limit of detection. To impute such values within "
                    f"their range, {self._how_to_declare_limits}.",
                )
            raise self.fault(
                other,
                "That is not a number. Replace it with one, or list it under 'missing' in [data]; "
                f"if the column holds categories, write factor({self.name}).",
            )
        return None

    def _with_decimal_point(self, text: pa.Array) -> pa.Array:
        """Give numbers a decimal point and no thousands mark, or ask which mark is which."""
        decimal = self.decimal
        if decimal is None:
            commas, comma_groups = _matches(text, COMMA_NUMBER), _matches(text, grouped(","))
            shows_comma = self.decimal_seen == "," or (commas & ~comma_groups).any()
            decimal = "," if shows_comma else "."
            doubtful = _matches(text, grouped(".")) if shows_comma else comma_groups
            if self.decimal_seen == "?" and not shows_comma:
                point_groups = _matches(text, grouped("."))
                if not (_matches(text, POINT_NUMBER) & ~point_groups).any():
                    doubtful = doubtful | point_groups
            if doubtful.any():
                raise self.fault(
                    doubtful,
                    'The mark could separate thousands or decimals. Set decimal = "." or '
                    'decimal = "," in [data].',
                )
        thousands = "," if decimal == "." else "."
        groups = _matches(text, grouped(thousands))
        if groups.any():
            text = pc.if_else(pa.array(groups), pc.replace_substring(text, thousands, ""), text)
        if decimal == ".":
            return text
        commas, points = _matches(text, COMMA_NUMBER), _matches(text, POINT_NUMBER)
        if points.any() and (self.decimal or commas.any()):
            raise self.fault(points, "Other numbers have a decimal comma. Use one mark throughout.")
        return pc.if_else(pa.array(commas), pc.replace_substring(text, ",", "."), text)

    def _blanked(self, values: Array) -> Array:
        """Set to NaN, in place, the values that are declared missing by code or by label."""
        codes = [float(code) for code in self.missing if re.match(NUMBER, str(code))]
        codes += [c for c, label in self.value_labels.items() if fold(label) in self._declared()]
        values[np.isnan(values) | np.isin(values, codes)] = np.nan  # R's NA is a signalling NaN
        return values

    def _numeric(
        self, values: Array, factor: bool, order: Sequence[str | float]
    ) -> tuple[Column, Array]:
        """Encode numbers as 0/1, an amount or a factor, by their values and their labels."""
        values = self._blanked(values)
        if np.isinf(values).any():
            raise self.fault(np.isinf(values), "Replace infinite values, or leave them blank.")
        seen = values[~np.isnan(values)]
        if ((seen == 0) | (seen == 1)).all():
            named = self.value_labels.keys() >= {0, 1}
            labels = (self.value_labels[0], self.value_labels[1]) if named else ()
            return Column(self.name, "binary", (0.0, 1.0), told_apart(labels, (0, 1))), values
        is_labelled = np.isin(seen, list(self.value_labels))
        labelled = {fold(self.value_labels[code]): code for code in np.unique(seen[is_labelled])}
        if is_labelled.all() and labelled.keys() <= {"yes", "no"}:
            yes = [code for code, label in self.value_labels.items() if fold(label) == "yes"]
            return self._yes_or_no(values, yes)
        for label in labelled.keys() & UNKNOWN if is_labelled.all() else ():
            self.note(
                "missing_as_level",
                f"{self.name} has the level '{self.value_labels[labelled[label]]}', which is "
                "treated as a category. To impute it, list it under 'missing' in [data].",
            )
        if not factor and not is_labelled.all():
            for code in np.unique(seen[is_labelled])[:3]:
                self.note(
                    "column_coding",
                    f"{self.name} is read as a number, although its value {show_number(code)} "
                    f"is labelled '{self.value_labels[code]}'. If that means missing, list it "
                    f"under 'missing' in [data]; for categories write factor({self.name}).",
                )
            return Column(self.name), values
        levels = tuple(map(float, np.unique(seen)))
        self._check_level_count(len(levels))
        names = tuple(self.value_labels.get(level, show_number(level)) for level in levels)
        spellings = map(fold, names), map(str, levels), map(show_number, levels)
        if order and [fold(str(level)) for level in order] not in map(list, spellings):
            raise InputError(
                f"{self.name} holds numbers, so its levels are in their order: {listing(names)}. "
                "Remove 'levels', or recode the column."
            )
        names = told_apart(names, levels) if self.value_labels else ()
        return Column(self.name, "factor", levels, names, True), values

    def _yes_or_no(self, values: Array, yes: list[float]) -> tuple[Column, Array]:
        """Recode a column that is labelled Yes and No as 1 and 0."""
        note = f"{self.name} is labelled Yes and No, so in this analysis Yes is 1 and No is 0."
        self.note("column_coding", note)
        column = Column(self.name, "binary", (0.0, 1.0), ("No", "Yes"))
        return column, np.where(np.isnan(values), np.nan, np.isin(values, yes))

    def _factor(self, text: pa.Array, order: list[str], ordered: bool) -> tuple[Column, Array]:
        """Encode text as levels. Spellings that differ in case are one, under the commonest."""
        codes, spellings = pd.factorize(text.to_pandas())
        self._check_level_count(len(spellings))
        tally = np.bincount(codes + 1, self.times_each)[1:]  # without the blanks
        by_level: dict[str, list[str]] = {}
        for _, spelling in sorted(zip(-tally, spellings, strict=True)):
            by_level.setdefault(fold(spelling), []).append(spelling)
        for variants in by_level.values():
            if len(variants) > 1:
                shown = listing(map(repr, variants))
                self.note("column_coding", f"{self.name}: {shown} are one level.")
        keys = [key for key in dict.fromkeys(map(fold, order)) if key in by_level]
        if order and (unlisted := sorted(by_level.keys() - set(keys))):
            spelling = by_level[unlisted[0]][0]
            rows = codes == list(spellings).index(spelling)
            raise self.fault(rows, f"That is not among its 'levels'. {suggest(spelling, order)}")
        keys = keys or sorted(by_level)
        positions = np.array([*(keys.index(fold(spelling)) for spelling in spellings), np.nan])
        labels = tuple(by_level[key][0] for key in keys)
        levels = tuple(map(float, range(len(keys))))
        return Column(self.name, "factor", levels, labels, ordered, is_text=True), positions[codes]

    def _check_level_count(self, count: int) -> None:
        if count > MAX_LEVELS:
            raise InputError(
                f"{self.name} has {count:,} different values, and a factor may have {MAX_LEVELS}. "
                "Group its levels, or leave it out."
            )


def _flags(booleans: pa.Array) -> Array:
    """Convert Arrow's booleans to NumPy's, with false for a null."""
    return np.asarray(booleans.fill_null(False).to_numpy(zero_copy_only=False), dtype=bool)


def _matches(text: pa.Array, pattern: str) -> Array:
    return _flags(pc.match_substring_regex(text, pattern))
