"""The differences between estimators, with intervals from the replicates that they share."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import stdtr

from gformula.data.columns import show_number
from gformula.estimators.cohort import ESTIMATORS
from gformula.inference import comparisons
from gformula.inference.summary import derived_table
from gformula.measures import MEASURES
from gformula.messages import Message, message
from gformula.reporting.manuscript import with_caption
from gformula.reporting.view import View, by_preference
from gformula.topics import base
from gformula.topics.base import Exhibit, Output, Replication, Section, Study, Topic
from gformula.topics.estimates import ESTIMATES, KEYS, of_featured, strategies_across

COMPARED = [
    measure.name
    for measure in MEASURES.values()
    if measure.is_additive and (measure.is_main or measure.of_risks)
]
FALSE_ALARMS = 0.01  # the share of analyses with right models that get the warning
NOTABLE_GAP = 0.5  # of the smaller of the two estimates' standard errors


def _table(study: Study, replication: Replication) -> pd.DataFrame | None:
    """Tabulate each `estimator`'s estimates less those of the one that it is set `against`."""
    quantities = study.stored.estimators.quantities
    position = {quantity.name: place for place, quantity in enumerate(quantities)}
    pairs = [
        (quantity._replace(estimator=later), quantity)
        for earlier, later in combinations(study.stored.estimators.by_name, 2)
        for quantity in quantities
        if quantity.estimator == earlier and quantity.measure in COMPARED
    ]
    if not pairs:
        return None
    ours, theirs = np.array([[position[quantity.name] for quantity in pair] for pair in pairs]).T
    labels = pd.DataFrame(one._asdict() | {"against": other.estimator} for one, other in pairs)
    gaps = comparisons.differences(replication.replicates, ours, theirs)
    table = derived_table(labels, gaps, study.schedule.methods, study.spec.inference.level)
    return table[[KEYS[0], "against", *KEYS[1:], "estimate", "se", "lower", "upper", "df"]]


def _disagreements(differences: pd.DataFrame, study: Study) -> Iterator[Message]:
    """Warn where estimators differ beyond chance: at the last time, for everyone."""
    if not study.schedule.bootstraps:
        return
    rows = differences[
        (differences["time"] == differences["time"].max())
        & (differences["subgroup"] == "")
        & (differences["method"] == by_preference(differences["method"])[0])
    ]
    own = study.tables[ESTIMATES][[*KEYS, "estimate", "se"]]
    own = own.rename(columns={"estimate": "value", "se": "error"})
    other = own.rename(columns={"estimator": "against"})
    rows = rows.merge(own).merge(other, on=["against", *KEYS[1:]])
    gap, df = rows["estimate"].abs(), rows["df"].fillna(study.schedule.bootstraps - 1)
    rows["chance"] = 2 * stdtr(np.minimum(df, 1e15), -gap / rows["se"])
    is_notable = gap > NOTABLE_GAP * rows[["error_x", "error_y"]].min(axis=1)
    rows = rows[is_notable & (rows["chance"] < FALSE_ALARMS / len(rows))]
    if rows.empty:
        return
    worst = rows.sort_values("chance").iloc[0]
    pairs = dict.fromkeys(zip(rows["against"], rows["estimator"], strict=True))
    # A doubly robust estimator names no models, as no single one can be blamed for it.
    suspects = [
        f"{ESTIMATORS[name].rests_on}, on which {name} rests"
        for name in dict.fromkeys(name for pair in pairs for name in pair)
        if ESTIMATORS[name].rests_on
    ]
    yield message(
        "estimators_disagree",
        f"The estimators disagree beyond chance ({'; '.join(map(' and '.join, pairs))}), so a "
        f"model is wrong. At {study.clock} {show_number(worst.time)} the "
        f"{MEASURES[worst.measure].words} for '{worst.strategy}' is {worst.value_y:.3g} by "
        f"{worst.against} and {worst.value_x:.3g} by {worst.estimator}."
        + (f" Look at {'; and at '.join(suspects)}." if suspects else ""),
        about=tuple(pairs),
    )


def _differences(view: View) -> Iterator[pd.DataFrame]:
    """Show how far the estimators differ in the headline quantity."""
    measure, table = view.headline_measure, view[ESTIMATOR_DIFFERENCES]
    rows = view.with_featured().select(measure, table, method=None, subgroup="", time=None)
    rows = rows.assign(pair=rows["estimator"] + " less " + rows["against"])
    shown = strategies_across(view, rows, "pair", "Estimators")
    intervals = f", with {view.level} intervals" if rows["lower"].notna().any() else ""
    caption = f"{view.quantity(measure)}: how far the estimators differ{intervals}."
    yield of_featured(view, with_caption(shown, caption))


ESTIMATOR_DIFFERENCES = Topic(
    "estimator_differences",
    base.through_the_gate,
    derive=_table,
    check=_disagreements,
    exhibits=[Exhibit(Section.TABLES, _differences, 3, Output.ALL)],
)
