"""The columns of [records], against the same rows worked out day by day."""

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from tests.helpers import shared

LIMITS, ORIGIN = list(range(0, 241, 30)), pd.Timestamp("2015-01-01")


def random_registry(rng, people=60):
    def records(each, **columns):
        who = np.repeat(np.arange(people + 5), rng.poisson(each, people + 5))
        drawn = {name: rng.choice(options, len(who)) for name, options in columns.items()}
        table = pd.DataFrame({"id": who, "day": rng.integers(0, 700, len(who)), **drawn})
        return table.sample(frac=1, random_state=rng)

    return {
        "people": pd.DataFrame({"id": range(people), "left": rng.integers(300, 900, people)}),
        "drugs": records(9, atc=["C10AA01", "c10aa05", "C10AA07", "B01"], supply=[7, 30, 90]),
        "diagnoses": records(3, icd=["E11.9", "E119", "I21.0", "0410", "410"]),
        "tests": records(6, test=["ldl", "Na"], value=np.arange(1.0, 9)),
    }


def random_settings(rng):
    return {
        "gap": int(rng.choice([0, 10, 45])),
        "stockpile": bool(rng.integers(2)),
        "window": int(rng.choice([30, 100])),
        "same_day": str(rng.choice(["first", "last", "mean"])),
    }


def on_grid(tables, gap, stockpile, window, same_day, **keys):
    drugs = {"file": tables["drugs"], "date": "day", "codes": {"atc": ["C10AA*", "!C10AA07"]}}
    diagnoses, recent = {"file": tables["diagnoses"], "date": "day"}, {"within_days": window}
    supply = {"take": "supply", "days": "supply", "gap_days": gap, "stockpile": stockpile}
    sodium = {"take": "last", "value": "value", "codes": {"test": "Na"}}
    records = {
        "first": drugs | {"take": "date"},
        "statin": drugs | supply,
        "diabetes": diagnoses | {"take": "ever", "codes": {"icd": "E11*"}},
        "sepsis": diagnoses | recent | {"take": "count", "codes": {"icd": ["0410"]}},
        "infarction": diagnoses | {"take": "date", "codes": {"icd": ["I210"]}},
        "sodium": {"file": tables["tests"], "date": "day"} | recent | sodium,
    }
    visits = {"entry": "first", "exit": "left", "events": {"mi": "infarction"}, "limits": LIMITS}
    return gf.visits_to_grid(
        tables["people"], id="id", records=records, same_day=same_day, **visits | keys
    )


def by_hand(tables, gap, stockpile, window, same_day):
    rows = []
    for person in tables["people"].itertuples():
        own = {name: table[table["id"] == person.id] for name, table in tables.items()}
        fills = own["drugs"][own["drugs"]["atc"].isin(["C10AA01", "c10aa05"])].sort_values("day")
        if fills.empty or (entry := fills["day"].min()) > person.left:
            continue
        covered, runs_out = set(), -1
        for day, supply in zip(fills["day"], fills["supply"], strict=True):
            runs_out = max(day, runs_out) + supply if stockpile else day + supply
            covered.update(range(day, runs_out + gap))
        days, codes = own["diagnoses"]["day"], own["diagnoses"]["icd"]
        end = np.fmin(person.left, days[(codes == "I21.0") & (days > entry)].min())
        sodium = own["tests"].query("test == 'Na'").groupby("day")["value"].agg(same_day)
        for start in (start for start in LIMITS[:-1] if not start or entry + start < end):
            now = entry + start
            recent = sodium.loc[now - window + 1 : now]
            rows.append(
                {
                    "id": person.id,
                    "time": start,
                    "statin": now in covered,
                    "diabetes": (codes.str.startswith("E11") & (days <= now)).any(),
                    "sepsis": ((codes == "0410") & days.between(now - window + 1, now)).sum(),
                    "sodium": recent.iloc[-1] if len(recent) else np.nan,
                }
            )
    return pd.DataFrame(rows).astype(float)


def with_dates(table):
    days = [name for name in ("day", "left") if name in table]
    return table.assign(**{name: ORIGIN + pd.to_timedelta(table[name], "D") for name in days})


@pytest.mark.parametrize("seed", range(6))
def test_rows_equal_those_worked_out_by_hand(seed):
    rng = np.random.default_rng(seed)
    tables, settings = random_registry(rng), random_settings(rng)
    expected = by_hand(tables, **settings)
    given = {name: with_dates(table) for name, table in tables.items()} if seed % 2 else tables
    pd.testing.assert_frame_equal(
        on_grid(given, **settings)[list(expected)].astype(float), expected
    )


@pytest.mark.parametrize("seed", range(12))
def test_later_records_change_no_earlier_row_but_its_ending(seed):
    rng = np.random.default_rng([seed, 1])
    tables, settings, day = random_registry(rng), random_settings(rng), rng.integers(150, 600)
    # With a treatment, a covariate before it is also held back to the day of its change.
    roles = {"measurements": ["sodium", "sepsis", "statin"], "treatments": ["statin"]}
    settings |= roles if seed % 2 else {}
    known = {name: t[t["day"] <= day] if "day" in t else t for name, t in tables.items()}
    statins = tables["drugs"][tables["drugs"]["atc"].isin(["C10AA01", "c10aa05"])]
    entries = statins.groupby("id")["day"].min()
    whole, cut = (
        grid[grid["id"].map(entries) + grid["time"] < day].drop(columns=["mi", "censored"])
        for grid in (on_grid(tables, **settings), on_grid(known, **settings))
    )
    assert len(whole) > 30
    pd.testing.assert_frame_equal(whole.reset_index(drop=True), cut.reset_index(drop=True))


def one_person(dates, limits, visits=None, **keys):
    table = pd.DataFrame({"id": 1, "day": dates, **keys.pop("columns", {})})
    records = {"x": {"file": table, "date": "day", **keys}}
    people, visits = pd.DataFrame({"id": [1], "left": 999}), visits or {}
    return gf.visits_to_grid(people, id="id", records=records, exit="left", limits=limits, **visits)


@pytest.mark.parametrize(
    ("keys", "covered"),
    [
        ({"days": 3}, "1111100111"),
        ({"days": 3, "stockpile": True}, "1111110111"),
        ({"days": 2, "gap_days": 1}, "1111100111"),
        ({"stop": "until", "columns": {"until": [0, 4, 8]}}, "1011100110"),
        ({"days": "n", "columns": {"n": [6, 1, 1]}}, "1111110100"),
        ({"days": "n", "columns": {"n": [1, -30, None]}, "days_if_unknown": 2}, "1011000110"),
    ],
)
def test_the_days_that_supplies_cover(keys, covered):
    grid = one_person([0, 2, 7], range(11), take="supply", **keys)
    assert "".join(f"{value:.0f}" for value in grid["x"]) == covered


def test_an_event_is_after_entry_and_a_start_on_or_after_it():
    roles = {"events": {"event": "x"}, "starts": {"begun": "x"}}
    grid = one_person([-5, 0, 25], range(0, 50, 10), roles, take="date")
    assert (grid["begun"].tolist(), grid["event"].tolist()) == ([1, 1, 1], [0, 0, 1])


def test_nobody_outlives_a_death_on_or_before_the_day_of_entry():
    people = pd.DataFrame({"id": [1, 2, 3, 4], "left": 99})
    first = {"file": pd.DataFrame({"id": [1, 2, 3, 4], "day": 10}), "date": "day", "take": "date"}
    death = first | {"file": pd.DataFrame({"id": [1, 2, 3], "day": [9, 10, 35]})}
    grid = gf.visits_to_grid(
        people,
        id="id",
        records={"first": first, "death": death},
        entry="first",
        exit="left",
        events={"died": "death"},
        limits=[0, 20, 40],
    )
    assert grid[["id", "died"]].to_numpy().tolist() == [[2, 1], [3, 0], [3, 1], [4, 0], [4, 0]]


def test_a_marker_from_after_a_change_of_treatment_does_not_precede_it():
    tests = pd.DataFrame({"id": 1, "day": [0, 12, 25], "value": [5.0, 6.0, 2.0]})
    records = {
        "ldl": {"file": tests, "date": "day", "take": "last", "value": "value"},
        "statin": {"file": tests[1:2], "date": "day", "take": "supply", "days": 90},
    }
    keys = {"id": "id", "records": records, "exit": 90, "limits": [0, 30, 60, 90]}
    people = pd.DataFrame({"id": [1]})
    assert gf.visits_to_grid(people, **keys)["ldl"].tolist() == [5, 2, 2]
    ordered = gf.visits_to_grid(people, measurements=["ldl"], treatments=["statin"], **keys)
    assert (ordered["ldl"].tolist(), ordered["ldl_measured"].tolist()) == ([5, 6, 2], [1, 1, 1])


def test_times_of_day_order_a_days_values_and_count_on_a_grid_of_hours():
    moments = ["2020-01-01 17:00", "2020-01-01 05:00"]
    table = pd.DataFrame({"id": 1, "day": moments, "value": [2.0, 7.0]})
    records = {"x": {"file": table, "date": "day", "take": "last", "value": "value"}}
    people = pd.DataFrame({"id": [1], "came": "2020-01-01 03:00", "left": "2020-01-09 01:00"})
    keys = {"id": "id", "records": records, "entry": "came", "exit": "left"}
    assert gf.visits_to_grid(people, limits=[0, 1], **keys)["x"].tolist() == [2]
    hourly = gf.visits_to_grid(people, unit="hours", limits=[0, 2, 13, 14, 20], **keys)
    np.testing.assert_array_equal(hourly["x"], [np.nan, 7, 7, 2])


@pytest.mark.slow
def test_the_nafld_tables_give_the_figures_of_tmerge():
    records = {
        "diabetes": {"sheet": "nafld3", "take": "ever", "codes": {"event": "diabetes"}},
        "hdl": {"sheet": "nafld2", "take": "last", "codes": {"test": "hdl"}, "value": "value"},
    }
    grid = gf.visits_to_grid(
        shared("data/nafld.rda"),
        id="id",
        records={name: keys | {"date": "days"} for name, keys in records.items()},
        same_day="last",
        exit="futime",
        limits=[0, 365, 1826, 2000],
    )
    by_day = grid.groupby("time")
    assert by_day.size().tolist() == [17_549, 16_859, 9_945]
    assert by_day["diabetes"].sum().tolist() == [2_394, 2_496, 1_725]
    assert by_day["hdl"].mean().round(2).tolist() == [53.03, 53.20, 53.97]
