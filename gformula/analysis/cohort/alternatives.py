"""The analysis again with each alternative's changes, and the table that sets them side by side."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd

from gformula.analysis.cohort.preparation import Prepared, prepare
from gformula.analysis.cohort.tables import BANDS
from gformula.errors import FitError, InputError

TABLE = re.compile(
    r"(?<!\[)\[(data|visits|outcome|competing|censoring|estimation|imputation|inference)\]"
)


def _said_of(alternative: str, message: str) -> str:
    """Its advice is then for the alternative's own tables, and not the main analysis's."""
    key = alternative if re.fullmatch(r"[\w-]+", alternative, re.ASCII) else json.dumps(alternative)
    advice = TABLE.sub(lambda table: f"[alternatives.{key}.{table[1]}]", message)
    return f"In the alternative '{alternative}': {advice}"


@contextmanager
def naming(alternative: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(*(_said_of(alternative, own) for own in error.problems)) from error
    except FitError as error:
        raise FitError(_said_of(alternative, str(error))) from error


def prepare_alternatives(main: Prepared) -> dict[str, Prepared]:
    """Data that were passed in serve each alternative that names no file of its own."""
    alternatives = {}
    for name, changes in main.spec.alternatives.items():
        given = zip(("file", "baseline_file"), main.given, strict=True)
        data, baseline = (None if key in changes else own for key, own in given)
        spec = main.spec.alternative(name)
        # Another estimator may add the natural course, which would become the reference.
        if not spec.estimation.reference and main.plan.reference in spec.strategies:
            spec = spec.replace(estimation={"reference": main.plan.reference})
        with naming(name):
            alternatives[name] = prepare(spec, data, baseline)
    return alternatives


def own_warnings(name: str, warnings: list[str], of_main: list[str]) -> list[str]:
    return [_said_of(name, text) for text in warnings if text not in of_main]


def dropped_conditions(name: str, main: Prepared, other: Prepared) -> list[str]:
    """Someone who meant to add a condition may not see that the others have gone."""
    return [
        f"The alternative '{name}' has its own 'eligible', and does not require {text}. To "
        "require that too, list it there."
        for text in main.spec.eligible
        if other.spec.eligible and text not in other.spec.eligible
    ]


def described(estimates: pd.DataFrame, prepared: Prepared) -> pd.DataFrame:
    """With what they are of. Any `people` that they have stay."""
    return estimates.assign(
        people=estimates.get("people", len(prepared.cohort)),
        outcome=prepared.plan.outcome.name,
        time_zero=prepared.plan.starts_at,
    )


def side_by_side(estimates: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each analysis at the first one's last time, or at its own if it does not report that."""
    parts, horizon = [], np.nan
    for name, rows in ((name, rows) for name, rows in estimates.items() if len(rows)):
        rows = rows[rows["variable"] == ""]
        # Where two grids end together, their last intervals start at different times.
        ends = rows["interval_end"].fillna(rows["time"])
        horizon = ends.max() if np.isnan(horizon) else horizon
        shared = np.isclose(ends, horizon)
        parts.append(rows[shared if shared.any() else ends == ends.max()].assign(analysis=name))
    table = pd.concat(parts, ignore_index=True)
    unwanted = ["variable", *BANDS, *table.filter(like="mc_error")]
    return table[["analysis", *table.columns.drop(["analysis", *unwanted])]]
