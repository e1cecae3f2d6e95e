"""How large the subgroups are, and how far the effects in them differ."""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy.special import stdtr

from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.estimating.tables import BANDS, ESTIMATE_COLUMNS
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.estimators.cohort.curves import Quantity
from gformula.inference.comparisons import chance_if_all_zero, differences
from gformula.inference.replicates import Replicates, of_quantities
from gformula.inference.summary import derived_table, without_variances
from gformula.measures import MEASURES
from gformula.numerics.arrays import Array
from gformula.plan.plan import Plan
from gformula.spec.specification import NATURAL_COURSE

UNCERTAINTY = ["se", "lower", "upper", "df", "p_value", "p_value_all"]


def subgroup_sizes(followers: Followers) -> pd.DataFrame:
    """Count each subgroup's people, and their events by the last time, in the first imputation."""
    plan, tally = followers.plan, followers.tally(NATURAL_COURSE)
    has_events = MEASURES[plan.outcome_kind.measure].of_risks
    events = tally.events[plan.reported[-1]] if has_events else np.nan
    return pd.DataFrame(
        {
            "factor": ["", *(group.text for group in plan.subgroups)],
            "subgroup": ["", *(group.label for group in plan.subgroups)],
            "people": tally.began,
            "events": events,
        }
    )


def subgroup_differences(
    prepared: Prepared, replicates: Replicates, estimates: pd.DataFrame
) -> pd.DataFrame:
    """Tabulate each contrast in a `subgroup` less, or over, that in the first of its factor."""
    quantities = prepared.estimators.quantities
    if not (sets := _sets_to_compare(prepared.plan, quantities)):
        return pd.DataFrame()
    ours = np.array([place for places in sets for place in places[1:]])
    theirs = np.array([places[0] for places in sets for _ in places[1:]])
    ratios = np.array([quantities[place].is_ratio for place in ours])
    gaps = differences(replicates, ours, theirs, ratios)
    methods, level = without_variances(prepared.schedule.methods), prepared.spec.inference.level
    labels = pd.DataFrame(
        quantities[place]._asdict() | {"against": quantities[other].subgroup}
        for place, other in zip(ours, theirs, strict=True)
    )
    table = derived_table(labels, gaps, methods, level, ratios)
    table["p_value"] = _p_values(table, np.tile(ratios, len(methods)), prepared.schedule.bootstraps)

    sizes = [len(places) - 1 for places in sets]
    logged, of_set = gaps.logged(ratios), np.repeat(np.arange(len(sets)), sizes)
    table["p_value_all"] = table["p_value"]
    for number, method in enumerate(methods):
        for rows in (np.flatnonzero(of_set == one) for one in np.flatnonzero(np.greater(sizes, 1))):
            chance = chance_if_all_zero(of_quantities(logged, rows), method, level)
            table.loc[number * len(ours) + rows, "p_value_all"] = chance
    # A subgroup without events has limits of its own, and replicates that do not vary.
    is_sparse = estimates["se"].isna().to_numpy()[: len(quantities)]
    in_sparse_set = np.bincount(of_set, is_sparse[ours] | is_sparse[theirs])[of_set] > 0
    table.loc[np.tile(is_sparse[ours] | is_sparse[theirs], len(methods)), UNCERTAINTY] = np.nan
    table.loc[np.tile(in_sparse_set, len(methods)), "p_value_all"] = np.nan
    columns = [key for key in ESTIMATE_COLUMNS if key not in BANDS]
    columns.insert(columns.index("subgroup") + 1, "against")
    return table[[*columns, "p_value_all"]]


def _sets_to_compare(plan: Plan, quantities: list[Quantity]) -> list[list[int]]:
    """Group the quantities' positions: each set is one contrast, in the subgroups of one factor."""
    factors, sets = {group.label: group.text for group in plan.subgroups}, defaultdict(list)
    for place, quantity in enumerate(quantities):
        if quantity.reference and quantity.subgroup:
            sets[quantity._replace(subgroup=factors[quantity.subgroup]).name].append(place)
    return [places for places in sets.values() if len(places) > 1]


def _p_values(table: pd.DataFrame, ratios: Array, bootstraps: int) -> pd.Series:
    """Give every row a p-value. A percentile interval has none, so it uses the standard error."""
    with np.errstate(all="ignore"):
        scores = np.where(ratios, np.log(table["estimate"]), table["estimate"]) / table["se"]
    return table["p_value"].fillna(2 * stdtr(max(bootstraps - 1, 1), -scores.abs()))
