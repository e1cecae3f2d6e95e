"""Withholds the estimates that would describe few people, or from which a small count follows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.withholding.overlaps import Overlaps
from gformula.disclosure import is_small, pool_ends, small_and_next
from gformula.estimators.cohort import ESTIMATORS
from gformula.measures import MEASURES
from gformula.numerics.arrays import Array
from gformula.outcomes import Tally
from gformula.spec.specification import NATURAL_COURSE

WITHHELD = "withheld"  # a column, in a table that has such a row
LABELS = ("time", "interval_end", "time_zero", "delta", "people", WITHHELD)
RATIOS = [name for name, measure in MEASURES.items() if measure.is_ratio]


@dataclass(frozen=True)
class Verdicts:
    """Which estimates may not be shown, by strategy, time and subgroup."""

    withheld: Array
    skipped: Array  # times between which too few events fall


@dataclass(frozen=True)
class Revealed:
    """One sort of group that estimates give the totals of, such as those who had the event."""

    least: int  # the fewest people that may be left over when such groups are subtracted
    bits: dict[int, Array]  # by a strategy's position, who is in its group at each time


class EstimateGuard:
    """The one gate through which every estimate of an analysis leaves.

    An estimate gives away totals over groups of people. It is withheld where such a group is small,
    or is within a few people of what the groups of the estimates that are shown add up to.

    Args:
        followers: Who followed each of the analysis's strategies.
        ids: Each person's id, by which they are known in other analyses too.
        earlier: The gates of the analyses that are shown beside this one, and come before it.
    """

    def __init__(
        self, followers: Followers, ids: Array, earlier: Sequence["EstimateGuard"] = ()
    ) -> None:
        self.followers, self.ids, self.earlier = followers, ids, tuple(earlier)
        self.plan, self.rule = followers.plan, followers.plan.disclosure
        self.strategies = list(dict.fromkeys([NATURAL_COURSE, *self.plan.strategies]))
        self.verdicts, self.revealed = cache(self._verdicts), cache(self._revealed)

    @cached_property
    def _has_arms(self) -> bool:
        """Whether a treatment with levels is given once, so that each arm may have its own term."""
        plan, fixed = self.plan, self.followers.recorded.fixed_treatments
        has_levels = all(rule.column.levels for rule in plan.rules)  # few have any one dose
        return has_levels and (len(plan.times) == 1 or fixed >= set(plan.treatments))

    def _is_counted(self, estimator: str) -> bool:
        """Whether an estimator averages the followers' own outcomes, as the crude one does."""
        known = ESTIMATORS.get(estimator)
        return not known or known.uses_only_followers(self.plan.settings)

    def _least_of_each(self, groups: Sequence[Array]) -> list[int]:
        """Give the fewest people for each group from `revealed`. All but the first are counts."""
        return [self.rule.fewest_described, *(self.rule.min_count for _ in groups[1:])]

    def _revealed(self, counted: bool) -> list[Revealed]:
        """List the sorts of group whose totals a reader could subtract from each other.

        Any estimator may give away those of everyone, and of the arms that divide them. One that
        is `counted` gives away every strategy's followers too.
        """
        plan, times = self.plan, len(self.plan.times)
        dividing = {}
        for place, name in enumerate(self.strategies):
            nodes = [node for rule in plan.strategies.get(name, {}).values() for node in rule.nodes]
            if not place or (self._has_arms and all(node.op == "number" for node in nodes)):
                bits = self.followers.of(name).bits
                # Each set that it subtracts lies within the other, so bits serve as counts do.
                of_outcomes = plan.outcome_kind.revealed(bits, plan.reported[-1])
                dividing[place] = [np.tile(bits.began, (times, 1)), *of_outcomes]
        leasts = [self.rule.fewest_described, *self._least_of_each(of_outcomes)]
        sorts = [
            Revealed(least, {place: groups[sort] for place, groups in dividing.items()})
            for sort, least in enumerate(leasts)
            if least > 1
        ]
        if counted:
            known = (self.followers.of(name).bits.people for name in self.strategies)
            sorts.append(Revealed(self.rule.fewest_described, dict(enumerate(known))))
        return sorts

    def _verdicts(self, counted: bool) -> Verdicts:
        """Decide what to withhold from the estimators that are `counted`, or from the others."""
        plan, last = self.plan, self.plan.reported[-1]
        names = self.strategies if counted or self._has_arms else [NATURAL_COURSE]
        tallies = [self.followers.tally(name) for name in names]
        withheld = np.zeros((len(names), *tallies[0].people.shape), dtype=bool)
        for small, tally in zip(withheld, tallies, strict=True):
            groups = plan.outcome_kind.revealed(tally, last)
            small |= np.any(list(map(is_small, groups, self._least_of_each(groups))), axis=0)
        # The largest come first, so that it is the next smallest that covers a small group.
        order = sorted(
            product(range(len(names)), range(withheld.shape[-1])),
            key=lambda at: (
                (at[1] > 0, at[0] > 0, names[at[0]] != plan.reference),
                -tallies[at[0]].began[at[1]],
            ),
        )
        for index in range(plan.due.start, last + 1):
            self._withhold_overlapping(withheld[:, index], order, counted, index)
        skipped = np.zeros(withheld.shape, dtype=bool)
        if plan.outcome in plan.events:
            if counted:
                withheld |= np.array([self._steps_of_few(name) for name in names])
            if self.rule.hides_counts:
                skipped = self._skipped(tallies, withheld)
        shape = (len(self.strategies), *withheld.shape[1:])
        return Verdicts(np.broadcast_to(withheld, shape), np.broadcast_to(skipped, shape))

    def _steps_of_few(self, strategy: str) -> Array:
        """Flag, by time and subgroup, where a counted risk's step would be that of a few people.

        A strategy's last risk is spared, as its step then spans several intervals. Everyone's is
        not, since the tables of follow-up would tell those intervals apart.
        """
        at_risk = self.followers.of(strategy).at_risk
        flags = np.array([small_and_next(one, self.rule.fewest_described) for one in at_risk.T]).T
        for index in range(1, len(flags)):  # once nobody is left, the curve stays where it was
            flags[index] |= flags[index - 1] & (at_risk[index] == 0)
        flags[self.plan.reported[-1]] &= strategy == NATURAL_COURSE
        return flags

    def _withhold_overlapping(
        self, withheld: Array, order: list[tuple[int, int]], counted: bool, index: int
    ) -> None:
        """Flag, in this order, each estimate at one time that would give away a few people.

        `withheld` is by strategy and subgroup, and already flags those that are small themselves.
        """
        sorts = [
            self._overlaps(counted, sort, index) for sort in range(len(self.revealed(counted)))
        ]
        for strategy, group in order:
            own = [(of, rows[strategy, group]) for of, rows in sorts if (strategy, group) in rows]
            # Every estimate is an average over its subgroup's people, who are part of everyone.
            withheld[strategy, group] |= withheld[0, group] | withheld[0, 0] or any(
                of.gives_away_few(row) for of, row in own
            )
            for of, row in () if withheld[strategy, group] else own:
                of.show(row)

    def _overlaps(
        self, counted: bool, sort: int, index: int
    ) -> tuple[Overlaps, dict[tuple[int, int], int]]:
        """Set one sort of group at one time beside those that the earlier analyses show then.

        It also gives each of our groups' row, by strategy and subgroup.
        """
        (*theirs, ours), persons = self._places
        own = self._groups(counted, sort, index)
        placed = [(ours, flags) for flags in own.values()]
        for other, places in zip(self.earlier, theirs, strict=True):
            then = other._nearest_to(self.plan.ends[index])
            withheld = other.verdicts(counted).withheld[:, then]
            groups = other._groups(counted, sort, then)
            placed += [(places, flags) for at, flags in groups.items() if not withheld[at]]
        matrix = np.zeros((len(placed), len(persons)), dtype=bool)
        for row, (places, flags) in zip(matrix, placed, strict=True):
            row[places] = flags
        overlaps = Overlaps(matrix, persons, self.revealed(counted)[sort].least)
        for shown in range(len(own), len(placed)):
            overlaps.show(shown)
        return overlaps, {at: row for row, at in enumerate(own)}

    def _groups(self, counted: bool, sort: int, index: int) -> dict[tuple[int, int], Array]:
        """Flag the members in each strategy's and subgroup's group of one sort, at one time."""
        return {
            (strategy, group): members & np.unpackbits(bits[index], count=len(members)).view(bool)
            for strategy, bits in self.revealed(counted)[sort].bits.items()
            for group, members in enumerate(self.followers.subgroups)
        }

    def _nearest_to(self, end: float) -> int:
        """Find the time with estimates whose interval ends nearest to this, or else the last."""
        due = np.arange(self.plan.reported[-1], self.plan.due.start - 1, -1)
        return int(due[np.nan_to_num(np.abs(self.plan.ends[due] - end)).argmin()])

    @cached_property
    def _places(self) -> tuple[list[Array], Array]:
        """Line up the members of the earlier analyses and of this one, by their ids and starts.

        It gives each analysis's places among them all, and the person at each place.
        """
        guards = [*self.earlier, self]
        members = [guard.followers.completed.cohort for guard in guards]
        ids = [guard.ids[of.people] for guard, of in zip(guards, members, strict=True)]
        persons = pd.factorize(np.concatenate(ids))[0]
        starts = np.concatenate([of.starts for of in members])
        places, keys = pd.factorize(persons * (count := starts.max() + 1) + starts)
        return np.split(places, np.cumsum(list(map(len, members)))[:-1]), keys // count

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
                found = self.verdicts(self._is_counted(str(name)))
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

    def hides(self, table: pd.DataFrame) -> Array:
        """Flag the rows whose `estimator` and `strategy` have no estimate that may be shown.

        That is at their `time` and in their `subgroup`, or else at the last time for everyone.
        """
        return np.asarray(np.any(self._flags(self._labelled(table)), axis=0))

    def guarded(self, table: pd.DataFrame) -> pd.DataFrame:
        """Blank, round or leave out the rows of a table of estimates that would tell too much."""
        if table.empty:
            return table
        labelled = self._labelled(table)
        withheld, skipped = self._flags(labelled)
        values = [key for key, column in table.items() if column.dtype.kind == "f"]
        values = [key for key in values if key not in LABELS]
        if self.rule.hides_counts:
            table = self.rule.with_rough(table, *values, within=_precision(labelled) / 3)
            skipped = skipped | (withheld & (labelled["time"] != self._last_time).to_numpy())
        if withheld.any():
            table = table.assign(**{key: table[key].mask(withheld) for key in values})
            table[WITHHELD] = 1 * withheld
        return table[~skipped].reset_index(drop=True) if skipped.any() else table


def _precision(table: pd.DataFrame) -> Array:
    """Give each row's standard error, or failing that the usual one for its measure."""
    if not {"estimate", "se", "measure"} <= set(table):
        return np.full(len(table), np.nan)
    # A ratio's error is that of its log.
    errors = table["se"] * table["estimate"].where(table["measure"].isin(RATIOS), 1.0)
    alike = [table[key] for key in ("measure", "variable") if key in table]
    return np.asarray(errors.fillna(errors.groupby(alike).transform("median")))
