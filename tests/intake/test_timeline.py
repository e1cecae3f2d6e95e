import numpy as np
import pytest

from gformula.data.columns import Column
from gformula.intake.timeline import Timeline

PEOPLE = 12


@pytest.mark.parametrize("seed", range(3))
def test_every_look_up_agrees_with_a_search_of_each_persons_entries(seed):
    rng = np.random.default_rng(seed)
    person, day = rng.integers(1, PEOPLE - 1, 80), 0.1 * rng.integers(-5, 15, 80)
    day[:5] = np.nan
    hour, values = rng.integers(0, 2, 80) / 2, 1.0 * rng.integers(0, 2, 80)
    timeline = Timeline.of(person, day, 1e-9, hour)
    people, tenths = np.arange(PEOPLE).repeat(25), np.tile(np.arange(-7, 18), PEOPLE)
    by, after = tenths / 10, tenths / 10 - 0.3  # these differ from the days in their last bits
    found = zip(
        timeline.last(people, by),
        timeline.last(people, by, after),
        timeline.last(people, by, timeline.just_before(after)),
        timeline.first(people, by),
        timeline.count(people, by, after),
        np.nan_to_num(timeline.last_change(values, 0.0, people, by), nan=99),
        strict=True,
    )
    for who, now, answers in zip(people, tenths, found, strict=True):
        own = sorted((round(10 * day[n]), hour[n], n) for n in range(5, 80) if person[n] == who)
        past = [n for when, _, n in own if when <= now]
        recent = [n for when, _, n in own if now - 3 < when <= now]
        or_on_the_bound = [n for when, _, n in own if now - 3 <= when <= now]
        later = [n for when, _, n in own if when > now]
        changes = day[past][np.diff(values[past], prepend=0) != 0]
        lasts = [[-1, *entries][-1] for entries in (past, recent, or_on_the_bound)]
        assert answers == (*lasts, [*later, -1][0], len(recent), [99, *changes][-1])


@pytest.mark.parametrize(("rule", "settled"), [("first", 1), ("last", 4), ("mean", 2.5)])
def test_only_the_values_of_one_person_day_and_hour_are_settled(rule, settled):
    person, day, hour = np.array([[0, 0, 0, 1, 0], [3, 3, 3, 3, 2], [0, 0.5, 0, 0, 0]])
    timeline, values = Timeline.of(person, day, 1e-9, hour), np.array([1.0, 7, 4, 8, 9])
    result, days = timeline.one_a_day(values, Column("x"), rule, pytest.fail)
    assert (result.tolist(), days) == ([settled, 7, settled, 8, 9], 1)
