"""Who is counted: people, or in a sequence of trials the person-trials that they make up.

Here are the trials' own tables, and all that the other topics need to allow for them. Eligibility
is that of the first imputation.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gformula.disclosure import Disclosure, is_small
from gformula.errors import InputError, count_of
from gformula.expressions.syntax import name
from gformula.manifest import ANALYSED, AT_A_START, KNOWN, MEETING, SavedTrials
from gformula.numerics.arrays import Array
from gformula.outcomes import EVENT
from gformula.populations.enrolment import Enrolled
from gformula.populations.members import Members
from gformula.reporting.figures.style import DOUBLE, GREY, INK, PALE, Axes, Canvas, plain
from gformula.reporting.manuscript import as_text
from gformula.reporting.view import View
from gformula.topics.base import Exhibit, Output, Section, Study, Tables, Topic, by_time, figure
from gformula.topics.follow_up import COUNTED, FOLLOW_UP, follow_up_table

FEWEST_PEOPLE = "fewest_people"  # a column that no result keeps
MOST_TICKS = 7


def size_of(members: Members, flags: Array) -> dict[str, int]:
    """Count the people in a group, and any person-trials."""
    person_trials = {"person_trials": int(flags.sum())} if members.repeats else {}
    return {"people": members.count(flags)} | person_trials


def fewest_people(members: Members, kinds: Iterable[Array]) -> dict[str, int]:
    """Count the fewest people behind any of these sets of person-trials, for `counting_people`."""
    if not members.repeats:
        return {}
    return {FEWEST_PEOPLE: min(filter(None, map(members.count, kinds)), default=0)}


def counting_people(
    table: pd.DataFrame,
    withhold: Callable[[pd.DataFrame, Disclosure], pd.DataFrame],
    rule: Disclosure,
    values: list[str],
) -> pd.DataFrame:
    """Withhold these `values` from a table by group, with a rule that was written for people.

    Person-trials are guarded as people are, and again where many of them are a few people's.
    """
    if FEWEST_PEOPLE not in table:
        return withhold(table, rule)
    as_people = table.assign(people=table["person_trials"])
    guarded = withhold(as_people.drop(columns=["person_trials", FEWEST_PEOPLE]), rule)
    is_few = is_small(table["people"], rule.fewest_described)
    if rule.hides_counts:
        is_few |= is_small(table[FEWEST_PEOPLE], rule.min_count)
    # Any one group would follow from the others.
    parts = [table["group"] == "", *(table[key] for key in ("variable",) if key in table)]
    hidden = pd.Series(is_few).groupby(parts).transform("any")
    hidden |= (pd.Series(is_few) & parts[0]).groupby(parts[1:] or [hidden & False]).transform("any")
    guarded = guarded.assign(person_trials=guarded["people"], people=table["people"])
    if rule.hides_counts:
        guarded["people"] = rule.coarse(table["people"])
        values = [*values, "person_trials"]
    return guarded.assign(**{key: guarded[key].mask(hidden) for key in values})


def flow_steps(study: Study) -> pd.DataFrame:
    """Count who remains after each step from the file to the analysis, and who is left out."""
    if isinstance(study.completed.cohort, Enrolled):
        return _flow_into_trials(study, study.completed.cohort)
    return _with_left_out([*study.steps, (ANALYSED, len(study.cohort))], "people")


def _with_left_out(steps: Sequence[tuple[Any, ...]], *counts: str) -> pd.DataFrame:
    table = pd.DataFrame(steps, columns=["step", *counts])
    table.insert(2, "left_out", -np.diff(table["people"], prepend=table["people"][0]))
    return table


def _flow_into_trials(study: Study, enrolled: Enrolled) -> pd.DataFrame:
    """Count the people and the person-trials that remain after each step.

    Someone is left out by the condition after which they have no trial left.
    """
    enrolment, risk_sets = enrolled.enrolment, enrolled.source.risk_sets
    verdicts = np.hstack([enrolment.verdicts(enrolled.source_rows, at) for at in enrolment.starts])
    people = np.concatenate([risk_sets.people(at) for at in enrolment.starts])
    names = [AT_A_START, KNOWN, *(MEETING + text for text in study.spec.eligible)]
    kept = np.logical_and.accumulate(np.vstack([np.ones(len(people), bool), verdicts]))
    steps = [
        (step, len(np.unique(people[flags])), int(flags.sum()))
        for step, flags in zip(names, kept, strict=True)
        if step != KNOWN or not flags.all()
    ]
    before = [(step, count, np.nan) for step, count in study.steps]
    table = _with_left_out([*before, *steps, (ANALYSED, *steps[-1][1:])], "people", "person_trials")
    return table.assign(person_trials_left_out=0 - table["person_trials"].diff())


def with_analysed_entries(
    guarded: pd.DataFrame, flow: pd.DataFrame, rule: Disclosure
) -> pd.DataFrame:
    """Add any person-trials that were analysed to a guarded flow of people.

    The other steps' are withheld, as their differences would tell of few people.
    """
    if "person_trials" not in flow:
        return guarded
    analysed = float(rule.coarse(flow["person_trials"].iloc[-1]))
    shown = np.where(guarded["step"] == ANALYSED, analysed, np.nan)
    return guarded.assign(person_trials=shown, person_trials_left_out=np.nan)


def _by_start(study: Study) -> pd.DataFrame | None:
    """Count those under follow-up, eligible, starting and with an event, in each trial.

    `starting` counts those whose treatment is not what it was in the interval before.
    """
    plan, enrolled = study.plan, study.completed.cohort
    if not isinstance(enrolled, Enrolled):
        return None
    starts = enrolled.enrolment.starts
    changes = np.zeros(len(enrolled), dtype=bool)
    for treatment in map(name, plan.treatments):
        now, before = plan.timeline.on_joining(enrolled, [treatment, plan.scope.lag(treatment)])
        changes |= np.abs(now - before) > 0

    def by_start(flags: Array | slice) -> Array:
        return np.bincount(enrolled.starts[flags], minlength=starts[-1] + 1)[starts]

    return pd.DataFrame(
        {
            "start": enrolled.source.times[starts],
            "at_risk": np.take(enrolled.source.risk_sets.sizes, starts),
            "eligible": by_start(slice(None)),
            "starting": by_start(changes),
            "events": by_start(enrolled.ending == EVENT),
        }
    )


def _since_a_start(study: Study) -> pd.DataFrame | None:
    """Count the people, the person-trials and their endings at each time since a start."""
    if not isinstance(enrolled := study.completed.cohort, Enrolled):
        return None
    table = follow_up_table(enrolled)
    people = [enrolled.count(np.ones(size, dtype=bool)) for size in enrolled.risk_sets.sizes]
    return table.assign(person_trials=table["at_risk"], at_risk=people)


def at_risk_table(tables: View | Tables) -> pd.DataFrame:
    """Give the table of people and events at each of the estimates' times."""
    return tables[TRIAL_FOLLOW_UP if TRIAL_FOLLOW_UP in tables else FOLLOW_UP]


def population_facts(study: Study) -> dict[str, Any]:
    """Give the manifest's facts about whom the estimates are of."""
    cohort, trials = study.cohort, None
    if (table := study.tables.get(TRIALS)) is not None:
        trials = SavedTrials(starts=table["start"].tolist(), person_trials=table["eligible"].sum())
    return {
        "late_entrants": int(np.count_nonzero(cohort.risk_sets.first)),
        "history": cohort.history,
        "trials": trials,
        "target_people": len(study.plan.population.target or ()),
    }


def starts_in_text(tables: Mapping[str, pd.DataFrame], most: int) -> Iterator[str]:
    """Show some of any trials, for a check."""
    if (table := tables.get(TRIALS.name)) is not None:
        table = table.assign(start=table["start"].map("{:.6g}".format))
        shown = np.unique(np.linspace(0, len(table) - 1, most).astype(int))
        yield f"{count_of(len(table), 'trial')}:\n{as_text(table.iloc[shown].astype(str))}"


def plot_trials(view: View, canvas: Canvas) -> list[Axes]:
    """Draw who is eligible for each trial, and who starts treatment in it.

    Starters are often few, so they have a panel and a scale of their own.
    """
    if TRIALS not in view:
        raise InputError("this result has one time zero. A sequence comes from [trials].")
    table = view[TRIALS]
    starts = table["start"].to_numpy()
    width = 0.8 * (table["start"].diff().min() if len(table) > 1 else 1.0)
    with canvas.panels(DOUBLE, 2.3, 2, 2) as axes:
        eligible, starting = axes
        eligible.bar(starts, table["at_risk"], width, color=PALE, label="Under follow-up")
        eligible.bar(starts, table["eligible"], width, color=GREY, label="Eligible")
        changing = "Eligible, and starting or changing treatment"
        starting.bar(starts, table["starting"], width, color=INK, label=changing)
        for ax in axes:
            ax.set(xlabel=plain(f"Start of the trial ({view.unit or view.time_name})", 40))
            ax.set_ylabel("People")
            ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
            ax.legend(loc="lower left", bbox_to_anchor=(0, 1.01), ncols=2, borderaxespad=0)
            ticks = starts[:: -(-len(starts) // MOST_TICKS)]
            ax.set_xticks(ticks, [f"{tick:.5g}" for tick in ticks])
        return axes


CAPTION = "Who was eligible for each trial, and who started treatment in it."
TRIALS = Topic(
    "trials",
    by_time("eligible", "starting", "events", counts=["at_risk"]),
    _by_start,
    exhibits=[Exhibit(Section.WHO, figure("trials", CAPTION, plot_trials), also_in=Output.WORD)],
)
TRIAL_FOLLOW_UP = Topic(
    "trial_follow_up", by_time(*COUNTED, counts=["person_trials"]), _since_a_start
)
OF_THE_POPULATION = (TRIALS, TRIAL_FOLLOW_UP)
