"""How large a subsample must be, and when to advise one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.errors import InputError
from gformula.estimators.cohort import ESTIMATORS
from gformula.messages import Message, message
from gformula.outcomes import EVENT
from gformula.plan.draws import ROUND_NUMBERS
from gformula.spec.specification import NATURAL_COURSE

IN_ALL, IN_EACH = 200, 15  # events that a subsample needs
FEWEST_CLUSTERS = 30
TOO_LONG_SECONDS = 3600
USUAL_SIZE = 20_000


class _Requirement(NamedTuple):
    """Something that a subsample must have enough of."""

    least: int  # in a subsample
    present: int  # in the cohort
    what: str

    @property
    def share(self) -> float:
        return self.least / max(self.present, 1e-9)


def _needs(prepared: Prepared, followers: Followers) -> Iterator[_Requirement]:
    """List what a subsample needs: events in all, by subgroup and by treatment, and clusters."""
    plan, last = prepared.plan, prepared.plan.reported[-1]
    what = plan.outcome_kind.counted

    def counts(strategy: str) -> list[int]:
        """Count for everyone, and then for each subgroup."""
        return list(map(int, plan.outcome_kind.information(followers.tally(strategy))[last]))

    everyone, *by_subgroup = counts(NATURAL_COURSE)
    yield _Requirement(IN_ALL, everyone, what)
    for group, count in zip(plan.subgroups, by_subgroup, strict=True):
        yield _Requirement(IN_EACH, count, f"{what} among {group.label}")
    estimators = [ESTIMATORS[name] for name in plan.settings.estimator]
    if any(one.weighs_followers or one.uses_only_followers(plan.settings) for one in estimators):
        for strategy in (name for name, rules in plan.strategies.items() if rules):
            among = f"{what} among the followers of '{strategy}'"
            yield _Requirement(IN_EACH, counts(strategy)[0], among)
    # A model borrows from everyone who has the treatment that a strategy gives.
    cohort = prepared.cohort
    telling, what = (True, "people") if cohort.outcome else (cohort.ending == EVENT, what)
    for label, flags in cohort.by_level(plan.treatments).items():
        if flags.any():
            yield _Requirement(IN_EACH, int((flags & telling).sum()), f"{what} with {label}")
    if (clusters := plan.population.clusters) is not None:
        yield _Requirement(FEWEST_CLUSTERS, len(np.unique(clusters)), "clusters")


def _rounded_up(people: float) -> int:
    return int(ROUND_NUMBERS[np.searchsorted(ROUND_NUMBERS, min(people, 1e9))])


def require_enough(prepared: Prepared, followers: Followers) -> None:
    """Refuse a subsample that is too small, and name a size that would do.

    With few events, an estimate's variance does not fall in proportion to the people.
    """
    if prepared.share == 1:
        return
    need = max(_needs(prepared, followers), key=lambda need: need.share)
    if need.share > prepared.share:
        people = len(prepared.cohort)
        enough = _rounded_up(need.share * people)
        fix = f"Set subsample = {enough}, or remove it" if enough < people else "Remove it"
        raise InputError(
            f"[inference]: a 'subsample' of {prepared.spec.inference.subsample:,} people has about "
            f"{prepared.share * need.present:,.0f} {need.what}, and its intervals need "
            f"{need.least}. {fix}."
        )


def subsample_advice(prepared: Prepared, followers: Followers, seconds: float) -> Iterator[Message]:
    """Suggest a subsample where the run would take over an hour without one."""
    if seconds < TOO_LONG_SECONDS or prepared.share < 1 or not prepared.schedule.bootstraps:
        return
    people = len(prepared.cohort)
    needed = max(need.share for need in _needs(prepared, followers)) * people
    if (size := _rounded_up(max(2 * needed, min(USUAL_SIZE, people / 10)))) <= people / 2:
        yield message(
            "execution",
            f"The run would take over an hour. With subsample = {size} in [inference], each "
            f"bootstrap sample takes about {size / people:.0%} of the time. The estimates are "
            "still of everyone, and the intervals are scaled to the whole cohort.",
        )
