"""Any two strategies' contrasts, from a result's saved replicates."""

import numpy as np
import pandas as pd

from gformula.errors import InputError
from gformula.estimators.cohort.contrasts import contrasts_from_levels
from gformula.estimators.cohort.curves import Quantity
from gformula.inference.intervals import INTERVALS
from gformula.inference.replicates import ORDERS, Replicates
from gformula.inference.summary import COLUMNS, derived_table
from gformula.measures import MEASURES
from gformula.numerics.arrays import Array
from gformula.reporting.view import View, pick

KEYS = ["estimator", "subgroup", "time", "variable"]


def contrast_table(view: View, strategy: str, against: str) -> pd.DataFrame:
    """Tabulate one strategy's contrasts against another, as rows of the estimates."""
    if pick("strategy", strategy, view.facts.strategies) == pick(
        "strategy", against, view.facts.strategies
    ):
        raise InputError("name two different strategies.")
    estimates = view.estimates[view.estimates["estimator"] != "observed"]
    levels = estimates[(estimates["reference"] == "") & (estimates.get("withheld", 0) == 0)]
    levels = levels[levels["method"] == view.methods[0]]
    ours, theirs = (levels[levels["strategy"] == name] for name in (strategy, against))
    both = ours.merge(
        theirs[[*KEYS, "measure", "se"]], on=[*KEYS, "measure"], suffixes=("", "_theirs")
    )
    wanted, lacks_errors = [], []
    for name in estimates.loc[estimates["reference"] != "", "measure"].unique():
        measure = MEASURES[name]
        rows = both[both["measure"] == ("risk" if name == "hazard_ratio" else measure.level)]
        if measure.is_replicated:
            labels = rows.assign(measure=name, reference=against)[list(Quantity._fields)]
            wanted += [Quantity(*row) for row in labels.itertuples(index=False, name=None)]
            lacks_errors += list(rows[["se", "se_theirs"]].isna().any(axis=1))
    if not wanted:
        raise InputError("the estimates of one of those strategies are withheld.")

    def contrasts(values: Array) -> Array:
        names, flat = view.replicates.names, values.reshape(-1, values.shape[-1])
        is_gridded = view.analysis.visits is not None
        found = contrasts_from_levels(wanted, names, flat, view.facts.times, is_gridded)
        return found.reshape(*values.shape[:-1], len(wanted))

    imputed, impute_first, bootstrap_first = (
        contrasts(getattr(view.replicates, order)) for order in ORDERS
    )
    replicates = Replicates(
        tuple(quantity.name for quantity in wanted), imputed, impute_first, bootstrap_first
    )
    # A user's own method is not saved.
    methods = [INTERVALS[name] for name in view.facts.methods if name in INTERVALS]
    ratios = np.array([quantity.is_ratio for quantity in wanted])
    limits = np.array([quantity.limits for quantity in wanted])
    labels = pd.DataFrame(wanted)
    table = derived_table(labels, replicates, methods, view.manifest.level, ratios, limits)
    # A risk of 0 or 1 has limits of its own, and replicates that do not vary.
    table.loc[np.resize(lacks_errors, len(table)), COLUMNS[1:]] = np.nan
    return table[[column for column in view.estimates if column in table]]
