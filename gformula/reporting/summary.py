"""Results and checks as plain text for a terminal."""

import re
from collections.abc import Mapping, Sequence
from textwrap import fill

import numpy as np
import pandas as pd

from gformula.errors import count_of
from gformula.measures import MEASURES
from gformula.messages import message
from gformula.prose import capitalised, joined
from gformula.reporting.best import sweep_tables, verdict_in_words
from gformula.reporting.choosing import choice_in_words, horizons, with_featured
from gformula.reporting.manuscript import (
    as_text,
    differences_table,
    estimates_table,
    methods_table,
    subgroups_table,
)
from gformula.reporting.messages import Sorted, around
from gformula.reporting.model_checks import NOTHING_FOUND, model_checks_table
from gformula.reporting.robustness import alternatives_tables
from gformula.reporting.structural import structural_tables
from gformula.reporting.subgroups import difference_tables
from gformula.reporting.view import (
    WITHHELD,
    View,
    estimator_title,
    interval_texts,
    once_per_view,
    show_count,
)

MOST_TIMES_SHOWN, MOST_ROWS = 60, 24
DRAFT = "DRAFT. The answer rests on these guesses. Check each, then delete 'unconfirmed' in [data]:"


@once_per_view
def result_tables(view: View) -> list[pd.DataFrame]:
    """The main measures, any others three to a table, and methods and estimators side by side."""
    present = list(dict.fromkeys(view.estimates["measure"]))
    others = [measure for measure in present if not MEASURES[measure].is_main]
    groups = [
        [m for m in present if MEASURES[m].is_main],
        *(others[i : i + 3] for i in range(0, len(others), 3)),
    ]
    shown = with_featured(view)
    main, *further = (estimates_table(view, group) for group in groups)
    tables = [main]
    if len(main) > MOST_ROWS:
        tables = _in_parts(view, groups[0])
        further = [
            _of_featured(view, estimates_table(shown, group, subgroup="")) for group in groups[1:]
        ]
    tables += [*structural_tables(view), *sweep_tables(view), *difference_tables(view), *further]
    if len(view.methods) > 1:
        tables.append(_of_featured(view, methods_table(shown)))
    if "estimator_differences" in view.tables:
        tables.append(_of_featured(view, differences_table(shown)))
    return tables


def _of_featured(view: View, table: pd.DataFrame) -> pd.DataFrame:
    table.attrs["caption"] += choice_in_words(view)
    return table


def _in_parts(view: View, measures: list[str]) -> list[pd.DataFrame]:
    """Every strategy for everyone, and then the featured ones by estimator and by subgroup."""
    shown, estimator = with_featured(view), view.facts.estimators[0]
    is_mapped = len(view.facts.strategies) > MOST_ROWS and view.analysis.families
    tables = [estimates_table(shown if is_mapped else view, measures, estimator=None, subgroup="")]
    if is_mapped:
        _of_featured(view, tables[0])
    if view.estimates["subgroup"].nunique() > 1:
        tables.append(_of_featured(view, subgroups_table(shown)))
    if len(view.facts.estimators) > 1:
        for table in tables:
            table.attrs["caption"] += f" They are by the {estimator_title(estimator)}."
        tables.append(_of_featured(view, estimates_table(shown, measures, subgroup="")))
    return tables


@once_per_view
def horizon_tables(view: View) -> list[pd.DataFrame]:
    """The main measures at several times, for everyone."""
    if len(times := horizons(view)) < 2:
        return []
    measures = [name for name in view.estimates["measure"].unique() if MEASURES[name].is_main]
    table = estimates_table(with_featured(view), measures, time=times, estimator=None, subgroup="")
    return [_of_featured(view, table)]


def _estimators_in_words(names: Sequence[str]) -> str:
    """Such as "Parametric and sequential g-formula"."""
    titles = joined([estimator_title(name) for name in names])
    text = re.sub(r" g-formula(?= and \w+ g-formula)", "", titles)
    return capitalised(text)


def what_was_run(view: View) -> str:
    facts, follow_up, missing = view.facts, view.tables["follow_up"], view.tables["missingness"]
    parts = [count_of(facts.people, "person", "people"), count_of(len(facts.times), "time")]
    events = follow_up["events"].sum()
    if view.rule.hides_counts:
        events = view.tables["person_time"]["events"].iloc[0]
    if facts.trials:
        parts.insert(1, view.trials_in_words)
    elif "events" in view.endings and not np.isnan(events):
        parts.append(count_of(int(events), "event"))
    if not view.rule.hides_counts:
        parts.append(count_of(int(missing["missing"].sum()), "missing value"))
    done = [_estimators_in_words(facts.estimators)]
    if facts.imputer:
        done.append(count_of(facts.imputations, "imputation"))
    if facts.bootstraps:
        failed = int(view.tables["failures"]["failed"].sum())
        done += [
            count_of(facts.bootstraps, "bootstrap sample"),
            f"{failed} of {facts.replicates:,} replicates failed",
        ]
    return f"{', '.join(parts)}.\n{', '.join(done)}. Seed {view.manifest.seed}."


def summary_text(view: View) -> str:
    shown = (*result_tables(view), *alternatives_tables(with_featured(view)))
    tables = [f"{table.attrs['caption']}\n{as_text(table)}" for table in shown]
    tables += [fill(" ".join(verdict_in_words(view, one)), 100) for one in view.analysis.families]
    notes = []
    if len(view.facts.times) > 1 and view.outcome_kind.note_on_times:
        notes.append(message("follow_up", view.outcome_kind.note_on_times))
    if view.facts.data_driven:
        notes.append(message("model_terms", data_driven_choices(view)))
    parts = [what_was_run(view), around(Sorted.in_manifest(view.manifest, *notes), tables)]
    if view.rule.hides_counts:
        parts.insert(1, fill(view.rule.in_words(), 100))
    if guesses := view.analysis.unconfirmed:
        parts.insert(0, "\n".join([fill(DRAFT, 100), *(f"- {guess}" for guess in guesses)]))
    return "\n\n".join(parts)


def data_driven_choices(view: View) -> str:
    if view.methods == ["none"]:
        return "Smoothness and selected terms were chosen from the data."
    if view.analysis.estimation.reselect:
        return "Smoothness and selected terms were chosen afresh in every replicate."
    return (
        "Smoothness and selected terms were chosen once, on the original data, and held fixed in "
        "the replicates, so the intervals leave out the uncertainty of that choice."
    )


def inference_table(estimates: pd.DataFrame, level: float) -> pd.DataFrame:
    rows = [
        (quantity, method, text)
        for quantity, of_quantity in estimates.groupby("quantity", sort=False)
        for method, text in zip(
            of_quantity["method"], interval_texts(of_quantity, "", least=2), strict=True
        )
    ]
    table = pd.DataFrame(rows, columns=["Quantity", "Method", f"Estimate ({100 * level:.4g}% CI)"])
    table.attrs["caption"] = "Estimates and confidence intervals."
    return table


def by_time_table(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """People, events and the percentage missing at each time."""
    table = tables["follow_up"].set_index("time")
    table = table.loc[:, (table != 0).any()].rename(columns={"at_risk": "people"})
    table = table.map(lambda count: show_count(count).replace(",", ""))
    missing = tables["missingness"]
    for name, rows in missing.groupby("variable", sort=False):
        if rows["missing"].ne(0).any():
            shares = rows.set_index("time")["share"].map("{:.1%}".format)
            table[f"{name} missing"] = shares.mask(rows["missing"].isna().to_numpy(), WITHHELD)
    return table.fillna("").rename(index="{:.6g}".format).reset_index()


def show_duration(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5, round(seconds / 5) * 5)} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"


def check_text(
    reading: str,
    tables: Mapping[str, pd.DataFrame],
    said: Sorted,
    replicates: int,
    workers: int,
    seconds: float,
    gigabytes: float,
) -> str:
    by_time = by_time_table(tables)
    parts = [as_text(by_time)]
    if len(by_time) > MOST_TIMES_SHOWN:
        shown = np.linspace(0, len(by_time) - 1, MOST_TIMES_SHOWN // 4).astype(int)
        parts[0] = f"{len(shown)} of the {len(by_time):,} times:\n{as_text(by_time.iloc[shown])}"
    if "trials" in tables:
        trials = tables["trials"].assign(start=tables["trials"]["start"].map("{:.6g}".format))
        shown = np.unique(np.linspace(0, len(trials) - 1, MOST_ROWS).astype(int))
        parts.append(
            f"{count_of(len(trials), 'trial')}:\n{as_text(trials.iloc[shown].astype(str))}"
        )
    if len(models := tables["imputation_models"]):
        parts.append(f"{models.attrs.get('caption', 'Imputation models.')}\n{as_text(models)}")
    if len(checks := tables.get("model_checks", ())):
        shown_checks = model_checks_table(pd.DataFrame(checks))
        parts.append(f"{fill(shown_checks.attrs['caption'], 100)}\n{as_text(shown_checks)}")
    elif "model_checks" in tables:
        parts.append(fill(NOTHING_FOUND, 100))
    cost = (
        f"Run time: about {show_duration(seconds)} for {count_of(replicates, 'replicate')} on "
        f"{count_of(workers, 'worker')}, with about {gigabytes:.1f} GB each."
    )
    verdict = "No errors in the analysis or the data."
    if said.serious:
        verdict = "The analysis can be run, but read this first."
    return "\n\n".join([verdict, around(said, [reading, *parts]), cost])
