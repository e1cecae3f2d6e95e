"""Withholds the estimates that would describe few people, or from which a small count follows."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.followers import Followers
from gformula.disclosure import cells_to_withhold, is_small, pool_ends, significant
from gformula.estimators.cohort import ESTIMATORS
from gformula.numerics.arrays import Array
from gformula.outcomes import Tally
from gformula.spec.alternatives import CRUDE
from gformula.spec.specification import NATURAL_COURSE

WITHHELD = "withheld"  # a column, in a table that has such a row
COUNTED = (CRUDE, "observed")  # the estimates that are nearly ratios of counts
LABELS = ("time", "interval_end", "time_zero", "delta", "people", WITHHELD)


@dataclass(frozen=True)
class Verdicts:
    """Which estimates may not be shown, by strategy, time and subgroup."""

    withheld: Array
    skipped: Array  # times between which too few events fall


class EstimateGuard:
    """The one gate through which every estimate of an analysis leaves."""

    def __init__(self, followers: Followers) -> None:
        self.followers, self.plan = followers, followers.plan
        self.rule = self.plan.disclosure

        self.strategies = list(dict.fromkeys([NATURAL_COURSE, *self.plan.strategies]))
        self.verdicts = cache(self._verdicts)

    @property
    def _is_treated_once(self) -> bool:
        fixed = self.followers.recorded.fixed_treatments
        return len(self.plan.times) == 1 or fixed >= set(self.plan.treatments)

    @property
    def _arms(self) -> list[int]:
        """The strategies that give everyone one value, where that divides the cohort."""
        return [
            self.strategies.index(name)
            for name, rules in self.plan.strategies.items()
            if self._is_treated_once
            and rules
            and all(node.op == "number" for rule in rules.values() for node in rule.nodes)
        ]

    def _rests_on_followers(self, estimator: str) -> bool:
        """Whether this estimator's value for a strategy may describe its followers alone.

        Where treatment never changes, so may any estimator, as with one term for each arm.
        """
        plan = self.plan
        has_levels = all(rule.column.levels for rule in plan.rules)  # few have any one dose
        if self._is_treated_once and has_levels:
            return True
        if estimator not in ESTIMATORS:
            return estimator == CRUDE
        return ESTIMATORS[estimator].uses_only_followers(plan.settings)

    def _verdicts(self, of_followers: bool) -> Verdicts:
        """Decide what to withhold, judging by each strategy's followers or by everyone."""
        names = self.strategies if of_followers else [NATURAL_COURSE]
        tallies = [self.followers.tally(name) for name in names]
        kind, last = self.plan.outcome_kind, self.plan.reported[-1]
        kinds = np.array([np.stack(kind.revealed(tally, last), axis=-1) for tally in tallies])
        least = np.full(kinds.shape[-1], self.rule.min_count)
        least[0] = self.rule.fewest_described
        # Scaled so that one threshold serves every kind.
        scaled = kinds / least
        withheld = np.asarray(is_small(scaled, 1).any(axis=-1))
        if of_followers and (arms := self._arms):
            # One arm's outcomes follow from the others' and everyone's.
            rest = np.maximum(kinds[0] - kinds[arms].sum(axis=0), 0) / least
            cells = np.concatenate([rest[None], scaled[arms]])
            for time, group in np.argwhere(is_small(cells, 1).any(axis=(0, -1))):
                of_arms = cells[:, time, group]
                cost = np.r_[0, of_arms[1:, 0]]
                withheld[arms, time, group] = cells_to_withhold(of_arms, 1, cost)[1:]
        for places in self._subgroups_by_variable():
            for strategy, time in np.argwhere(withheld[:, :, places].any(axis=-1)):
                withheld[strategy, time, places] = cells_to_withhold(
                    scaled[strategy, time, places], 1, start=withheld[strategy, time, places]
                )
        skipped = np.zeros(withheld.shape, dtype=bool)
        if self.plan.outcome in self.plan.events and self.rule.hides_counts:
            skipped = self._skipped(tallies, withheld)
        spread = slice(None) if of_followers else [0] * len(self.strategies)
        return Verdicts(withheld[spread], skipped[spread])

    def _subgroups_by_variable(self) -> list[list[int]]:
        """Group the subgroups' positions by the variable that defines them."""
        places: dict[str, list[int]] = {}
        for place, group in enumerate(self.plan.subgroups, 1):
            places.setdefault(group.node.key, []).append(place)
        return list(places.values())

    def _skipped(self, tallies: list[Tally], withheld: Array) -> Array:
        """Flag the times to leave out, so that no step of a curve stands for few events.

        A strategy or a subgroup is shown only at times when everyone is.
        """
        last, skipped = self.plan.reported[-1] + 1, np.ones(withheld.shape, dtype=bool)
        totals = np.array([(tally.events, tally.competing) for tally in tallies])
        totals = np.where(withheld[:, None], 0, totals)[:, :, :last]
        if not self.plan.competes:
            totals = totals[:, :1]

        def ends(strategies: slice, groups: slice, allowed: Array) -> Array:
            series = totals[strategies][..., groups].transpose(2, 0, 1, 3)
            found = pool_ends(series, self.rule.min_count, allowed)
            skipped[strategies, :last, groups] = ~found[:, None]
            return found

        whole, parts = slice(0, 1), slice(1, None)
        overall = ends(whole, whole, np.isin(np.arange(last), self.plan.reported))
        ends(parts, parts, ends(parts, whole, overall) & ends(whole, parts, overall))
        return skipped

    def _flags(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """Flag the rows that are withheld, and those that are skipped.

        A contrast is so if either of its sides is.
        """
        plan, flags = self.plan, np.zeros((2, len(table)), dtype=bool)
        labels = pd.Index(["", *(group.label for group in plan.subgroups)])
        times = pd.Index(plan.times).get_indexer(table["time"])
        pairs = [("estimator", side, "subgroup") for side in ("strategy", "reference")]
        if "against" in table:  # another estimator, or another subgroup
            is_estimator = table["against"].isin(ESTIMATORS).all()
            pairs += [
                ("against", side, "subgroup") if is_estimator else ("estimator", side, "against")
                for side in ("strategy", "reference")
            ]
        for estimator, side, subgroup in pairs:
            strategies = pd.Index(self.strategies).get_indexer(table[side])
            groups = labels.get_indexer(table[subgroup])
            for name, rows in table.groupby(estimator).indices.items():
                found = self.verdicts(self._rests_on_followers(str(name)))
                rows = rows[strategies[rows] >= 0]
                places = strategies[rows], times[rows], groups[rows]
                flags[:, rows] |= np.array([found.withheld[places], found.skipped[places]])
        return flags[0], flags[1]

    @property
    def _last_time(self) -> float:
        return float(self.plan.times[self.plan.reported[-1]])

    def _labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add the labels that a table lacks, which are those of the main estimates."""
        usual = {"reference": "", "subgroup": "", "time": self._last_time}
        usual["estimator"] = self.plan.settings.estimator[0]
        return table.assign(**{key: usual[key] for key in usual if key not in table})

    def hides_observed(self, table: pd.DataFrame) -> Array:
        """Flag the rows at whose `time` and `subgroup` the observed outcome is withheld."""
        observed = table.assign(estimator="observed", strategy=NATURAL_COURSE)
        return np.asarray(np.any(self._flags(self._labelled(observed)), axis=0))

    def guarded(self, table: pd.DataFrame) -> pd.DataFrame:
        """Blank, round or leave out the rows of a table of estimates that would tell too much."""
        if table.empty:
            return table
        labelled = self._labelled(table)
        withheld, skipped = self._flags(labelled)
        values = [key for key, column in table.items() if column.dtype.kind == "f"]
        values = [key for key in values if key not in LABELS]
        if self.rule.hides_counts:
            table, counted = table.copy(), labelled["estimator"].isin(COUNTED)
            for key in values:
                table.loc[counted, key] = significant(table.loc[counted, key], 3)
            skipped = skipped | (withheld & (labelled["time"] != self._last_time).to_numpy())
        if withheld.any():
            table = table.assign(**{key: table[key].mask(withheld) for key in values})
            table[WITHHELD] = 1 * withheld
        return table[~skipped].reset_index(drop=True) if skipped.any() else table
