import datetime
import tomllib

import numpy as np
import pandas as pd
import pytest

import gformula as gf
from tests.helpers import POINT, ROOT, codes, command, shared, text_of, value

NAN = np.nan
# Days: person, visit, CD4, start of treatment, exit, status.
RECORDS = pd.DataFrame(
    [
        (1, 0, 500, 12, 25, "dead"),
        (1, 4, 450, 12, 25, "dead"),
        (1, 6, 440, 12, 25, "dead"),
        (1, 14, 300, 12, 25, "dead"),
        (1, 15, NAN, 12, 25, "dead"),
        (1, 21, 200, 12, 25, "dead"),
        (1, 26, 100, 12, 25, "dead"),
        (2, 1, 700, NAN, 34, "moved"),
        (2, 9, 650, NAN, 34, "moved"),
        (3, -5, 900, NAN, 20, "moved"),
        (3, 10, 800, NAN, 20, "moved"),
        (4, 2, 600, 70, 60, "dead"),
    ],
    columns=["id", "day", "cd4", "start", "exit", "status"],
)
SETTINGS = {
    "date": "day",
    "limits": [0, 10, 20, 30, 40],
    "exit": "exit",
    "status": "status",
    "events": {"died": "dead"},
    "starts": {"art": "start"},
}


def grid(records=RECORDS, **changes):
    return gf.visits_to_grid(records, id="id", measurements=["cd4"], **{**SETTINGS, **changes})


def of(table, person, column):
    return table[table["id"] == person][column].fillna(-1).tolist()


def test_a_row_holds_only_what_was_known_when_its_interval_began():
    with pytest.warns(gf.GformulaWarning) as caught:
        table = grid()
    # The 300 of day 14 follows the start on day 12, and nothing else is recent enough.
    assert (of(table, 1, "cd4"), of(table, 1, "art")) == ([500, 440, -1], [0, 0, 1])
    assert (of(table, 2, "cd4"), of(table, 2, "cd4_measured")) == ([-1, 650, -1, -1], [0, 1, 0, 0])
    assert of(table, 3, "cd4") == [900, 800]  # from before entry, and from the limit itself
    messages = " ".join(str(warning.message) for warning in caught)
    assert "no record by entry of cd4 for 2" in messages and "'after_entry'" in messages
    allowed = grid(after_entry=1.5, carry_forward=11)
    assert (of(allowed, 2, "cd4"), of(allowed, 4, "cd4")) == (
        [700, 650, 650, -1],
        [-1, 600, -1, -1],
    )
    assert of(grid(before_entry=4), 3, "cd4") == [-1, 800]


@pytest.mark.parametrize("nearest", ["before", "middle", "start"])
def test_a_treatment_counts_from_the_next_limit_and_on_a_single_day_of_follow_up(nearest):
    records = pd.DataFrame({"id": range(4), "day": 0, "cd4": 1.5, "start": [0, 10, 10.1, 0]})
    records = records.assign(exit=[15, 15, 15, 0], status="dead")
    assert grid(records, nearest=nearest)["art"].tolist() == [1, 1, 0, 1, 0, 0, 1]
    recorded = RECORDS.assign(art=1 * (RECORDS["day"] >= RECORDS["start"]))
    table = grid(recorded, nearest=nearest, starts={}, treatments=["art"])
    assert (of(table, 1, "art"), of(table, 2, "art")) == ([0, 0, 1], [0, 0, 0, 0])


def test_the_record_nearest_the_middle_and_never_after_the_event():
    with pytest.warns(gf.GformulaWarning) as caught:
        table = grid(nearest="middle", censoring="interval")
    assert of(table, 1, "cd4") == [450, 300, 200]  # 4 and 6 tie, and 26 is after the death
    assert (of(table, 1, "died"), of(table, 1, "art")) == ([0, 0, 1], [0, 0, 1])
    assert (of(table, 2, "cd4"), of(table, 2, "cd4_measured")) == ([700, -1, -1, -1], [1, 0, 0, 0])
    assert (of(table, 2, "censored"), of(table, 2, "died")) == ([0, 0, 0, 1], [0, 0, 0, -1])
    assert (of(table, 3, "cd4"), of(table, 3, "died")) == ([-1, 800], [0, 0])  # leaves on a limit
    assert (of(table, 4, "died"), of(table, 4, "art")) == ([0] * 4, [0] * 4)
    messages = " ".join(str(warning.message) for warning in caught)
    for expected in (
        "cd4 may be measured after the interval began",
        "1 record dated after the event",
        "1 record dated before entry",
        "died happens after the last limit for 1 person",
    ):
        assert expected in messages


def test_carrying_forward_for_a_stated_time():
    table = grid(nearest="middle", carry_forward=16, before_entry=5)
    assert (of(table, 2, "cd4"), of(table, 2, "cd4_measured")) == (
        [700, 650, 650, -1],
        [1, 0, 0, 0],
    )
    assert of(table, 3, "cd4") == [900, 800]
    assert of(grid(nearest="start"), 1, "cd4") == [500, 300, 200]


def test_censoring_at_the_nearest_limit_removes_the_bias_of_coarse_intervals():
    rng, size = np.random.default_rng(1), 20_000
    death, loss = rng.exponential(10, size), rng.exponential(3, size)
    records = pd.DataFrame(
        {"id": range(size), "day": 0, "exit": np.minimum(death, loss), "status": 1 * (death < loss)}
    )
    visits = gf.Visits(
        date="day", limits=[0, 1, 2, 3], exit="exit", status="status", events={"died": 1}
    )
    analysis = gf.Analysis(
        id="id",
        time="t",
        visits=visits,
        outcome=gf.Survival("died ~ 1"),
        inference={"bootstraps": 0},
        estimation={"simulations": 1},
    )
    coarse, nearest = (
        analysis.replace(visits={"censoring": "interval"}).run(records),
        analysis.run(records),
    )
    assert "overstated" in text_of(coarse, "rounded_follow_up")
    assert coarse.estimates["estimate"][2] > 0.28
    assert nearest.estimates["estimate"][2] == pytest.approx(1 - np.exp(-0.3), abs=0.012)


def dated(pattern=None, first="2020-03-01"):
    entry = pd.Timestamp(first) + pd.to_timedelta(RECORDS["id"], "D")
    dates = {
        name: entry + pd.to_timedelta(RECORDS[name], "D") for name in ("day", "start", "exit")
    } | {"entry": entry}
    return RECORDS.assign(
        **{name: d.dt.strftime(pattern) if pattern else d for name, d in dates.items()}
    )


@pytest.mark.parametrize(
    "pattern", [None, "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%Y-%m-%d 10:30:00"]
)
def test_dates(pattern):
    pd.testing.assert_frame_equal(grid(dated(pattern), entry="entry"), grid())


def test_dates_in_files_and_in_a_second_table(tmp_path):
    records = dated()
    records.to_stata(
        tmp_path / "a.dta",
        write_index=False,
        convert_dates=dict.fromkeys(["day", "start", "exit", "entry"], "td"),
    )
    records.to_excel(tmp_path / "a.xlsx", index=False)
    for name in ("a.dta", "a.xlsx"):
        pd.testing.assert_frame_equal(grid(tmp_path / name, entry="entry"), grid())
    people = records.drop_duplicates("id").assign(
        death=lambda d: d["exit"].where(d["status"] == "dead")
    )
    two = grid(
        records[["id", "day", "cd4"]],
        baseline=people,
        entry="entry",
        status=None,
        events={"died": "death"},
    )
    pd.testing.assert_frame_equal(two, grid())


def test_the_first_visit_as_entry_a_closing_date_and_an_age():
    records = pd.DataFrame(
        {
            "id": [1, 1, 2],
            "day": ["2020-01-01", "2020-01-15", "2020-01-11"],
            "cd4": [5.0, 6, 7],
            "dob": ["2016-01-01"] * 2 + [None],
            "death": ["2020-01-25"] * 2 + [None],
        }
    )
    keys = {"status": None, "events": {"died": "death"}, "starts": {}, "ages": {"age": "dob"}}
    table = grid(records, exit=datetime.date(2020, 1, 31), **keys)
    assert (of(table, 1, "died"), of(table, 2, "died"), table["age"][0]) == ([0, 0, 1], [0, 0], 4)
    with pytest.warns(gf.GformulaWarning, match="overstates risks"):
        grid(records, exit=None, **keys)
    with pytest.warns(gf.GformulaWarning, match="died is dated after 2020-01-20 for 1 person"):
        grid(records, exit="2020-01-20", **keys)


def test_a_date_with_two_readings_names_the_setting():
    records = pd.DataFrame({"id": [1, 2], "day": "03/04/2020", "entry": "01/04/2020", "cd4": 1.5})
    keys = {
        "id": "id",
        "measurements": ["cd4"],
        "date": "day",
        "entry": "entry",
        "limits": [0, 30, 60],
    }
    with pytest.raises(gf.InputError, match=r"day is '03/04/2020'.*either way round.*date_format"):
        gf.visits_to_grid(records, **keys)
    assert [
        len(gf.visits_to_grid(records, date_format=f, **keys)) for f in ("%d/%m/%Y", "%m/%d/%Y")
    ] == [2, 4]


@pytest.mark.parametrize(
    ("records", "changes", "message"),
    [
        (
            RECORDS.assign(day=RECORDS["day"].replace(6, 4)),
            {},
            "two different values of cd4 on one day",
        ),
        (
            RECORDS.assign(exit=RECORDS["exit"].replace(20, -1)),
            {},
            "id 3 leaves follow-up before entering",
        ),
        (RECORDS.assign(exit=RECORDS["day"] + 1), {}, "id 1 has a second exit"),
        (RECORDS, {"events": {"died": "died"}}, "takes the values dead, moved"),
        (RECORDS, {"limits": [0, 20, 10]}, "'limits' must increase"),
        (
            dated("%Y-%m-%d").replace("2020-03-06", "2020-13-06"),
            {"entry": "entry"},
            "'2020-13-06'.*not a date",
        ),
    ],
)
def test_bad_records(records, changes, message):
    with pytest.raises(gf.InputError, match=message):
        grid(records, **changes)


@pytest.mark.slow
def test_real_visits_to_ten_year_risks_from_an_analysis_file(tmp_path):
    path = shared("data/pbc_visits.csv")
    analysis = (
        (ROOT / "docs/examples/pbc.toml").read_text().replace("bootstraps = 200", "bootstraps = 20")
    )
    (tmp_path / "pbc.toml").write_text(analysis)
    assert (
        command(
            "run", tmp_path / "pbc.toml", "--data", path, "--out", tmp_path / "out", "--jobs", 1
        ).exit_code
        == 0
    )
    result, people = gf.load(tmp_path / "out"), pd.read_csv(path).drop_duplicates("id")
    counts = result.tables["follow_up"][["events", "competing"]].sum()
    assert (
        counts.tolist()
        == [(people["status"] == 2).sum(), (people["status"] == 1).sum()]
        == [140, 29]
    )
    alive, incidence = 1.0, 0.0  # Aalen and Johansen's estimate, in continuous time
    for at_risk, (days, status) in zip(
        range(312, 0, -1),
        people.sort_values("futime")[["futime", "status"]].to_numpy(),
        strict=True,
    ):
        if days <= 3652.5:
            incidence, alive = (
                incidence + alive * (status == 2) / at_risk,
                alive * (1 - (status > 0) / at_risk),
            )
    row = result.estimates.query(
        "measure == 'risk' and strategy == 'natural course' and interval_end == 10"
    ).set_index("estimator")
    assert row["estimate"]["observed"] == pytest.approx(incidence, abs=0.01)
    assert row["lower"]["parametric"] < incidence < row["upper"]["parametric"]


SPELLS = pd.DataFrame(
    [
        (1, 0, 12, 0, 0, 5.5),
        (1, 12, 25, 1, 1, NAN),
        (2, 0, 20, 0, 0, 7.5),
        (2, 20, 20, 0, 0, 8.5),
        (2, 20, 36, 0, 1, 9.5),
    ],
    columns=["id", "from", "to", "dead", "art", "cd4"],
)


def spells(records=SPELLS, **changes):
    keys = {"date": "from", "stop": "to", "exit": None, "status": "dead", "events": {"died": 1}}
    return grid(records, **keys | {"starts": {}, "treatments": ["art"]} | changes)


def test_start_stop_rows_hold_until_they_stop_in_any_order():
    table = spells(SPELLS[::-1])
    assert (of(table, 1, "art"), of(table, 1, "cd4"), of(table, 1, "died")) == (
        [0, 0, 1],
        [5.5, 5.5, -1],
        [0, 0, 1],
    )
    assert (of(table, 2, "art"), of(table, 2, "cd4")) == ([0, 0, 1, 1], [7.5, 7.5, 9.5, 9.5])
    in_weeks = SPELLS.assign(**{name: SPELLS[name] / 7 for name in ("from", "to")})
    pd.testing.assert_frame_equal(spells(in_weeks, recorded_in="weeks", unit="days"), table)


@pytest.mark.parametrize(
    ("row", "column", "wrong", "message"),
    [
        (1, "from", 14, "row 1: id 1 has a gap before this row"),
        (1, "from", 11, "row 1: id 1 has a row that overlaps"),
        (1, "to", 3, "id 1 has a row whose to is before its from"),
        (0, "dead", 1, "row 0: id 1 has dead = 1 before their last row"),
        (0, "from", 2, 'starts after entry.*entry = "from".*late_entry'),
        (4, "dead", NAN, "id 2 has no dead or to"),
    ],
)
def test_bad_start_stop_rows(row, column, wrong, message):
    records = SPELLS.astype({column: float})
    records.loc[row, column] = wrong
    with pytest.raises(gf.InputError, match=message):
        spells(records)


def test_both_ways_out_for_a_first_row_that_starts_late():
    records = SPELLS.assign(**{"from": [2, 12, 0, 20, 20]})
    assert of(spells(records, entry="from"), 1, "art") == [0, 1, 1]
    late = spells(records, late_entry=True)
    assert (of(late, 1, "time"), of(late, 1, "art")) == ([10, 20], [0, 1])


def test_age_as_the_time_scale_from_calendar_dates():
    people = pd.DataFrame(
        {
            "born": "1950-01-01",
            "joined": ["1999-06-01", "2000-07-01", "2000-03-01", "2009-01-01"],
            "left": ["2001-10-01", "2002-03-01", "2000-09-01", "2010-01-01"],
            "status": [0, 1, 1, 1],
        }
    )
    keys = {"entry": "joined", "exit": "left", "status": "status", "events": {"died": 1}}
    keys |= {"unit": "years", "limits": [50, 51, 52, 53], "late_entry": True}
    with pytest.raises(gf.InputError, match="needs 'origin'"):
        gf.visits_to_grid(people, **keys)
    with pytest.warns(gf.GformulaWarning, match="Left out: 2 people, with 2 events"):
        table = gf.visits_to_grid(people, origin="born", ages={"age": "born"}, **keys)
    assert table[["time", "died"]].to_numpy().tolist() == [[50, 0], [51, 0], [51, 0], [52, 1]]
    assert table["age"].iloc[-1] == pytest.approx(51)


def test_numbers_in_the_wrong_unit_name_the_setting():
    people = pd.DataFrame({"entry": [50, 51], "exit": [53.0, 52.5], "status": [0, 1]})
    keys = {"entry": "entry", "exit": "exit", "status": "status", "events": {"died": 1}}
    keys |= {"unit": "years", "limits": [50, 51, 52, 53], "late_entry": True}
    with pytest.raises(gf.InputError, match='recorded_in = "years"'):
        gf.visits_to_grid(people, **keys)
    assert gf.visits_to_grid(people, recorded_in="years", **keys)["died"].tolist() == [
        0,
        0,
        0,
        0,
        1,
    ]


@pytest.mark.parametrize("step", [7, 30])
def test_a_heart_transplant_shows_no_immortal_time(step):
    analysis = gf.Analysis.from_file(ROOT / "docs/examples/heart.toml").replace(
        visits={"limits": list(range(0, 1081, step))}, inference={"bootstraps": 0}
    )
    result = analysis.run(shared("data/stanford_heart.csv"))
    assert 0.8 < value(result, "hazard_ratio", "at once") < 1.3  # Cox's model gives 1.02


def test_late_entry_by_age_gives_the_product_limit_estimate():
    path = shared("data/flchain.csv")
    result = (
        gf.Analysis.from_file(ROOT / "docs/examples/flchain.toml")
        .replace(inference={"bootstraps": 0})
        .run(path)
    )
    for estimator in ("parametric", "observed"):
        risks = [
            value(result, "risk", "natural course", estimator=estimator, time=t) for t in (69, 79)
        ]
        assert risks == pytest.approx([0.161, 0.381], abs=0.01)
    assert "among those present at 50 years" in str(result)


@pytest.mark.slow
def test_the_example_visits_give_the_true_risks():
    """With the tutorial's file, in a cohort large enough to show a bias of 0.4 points."""
    text = (ROOT / "docs/dated-visits.md").read_text("utf-8")
    tables = tomllib.loads(text.partition("```toml\n")[2].partition("```")[0])
    analysis = gf.Analysis(**tables.pop("data"), **tables | {"inference": POINT})
    result = analysis.run(gf.examples.hiv_visits(50_000))
    for strategy in ("immediate", "deferred"):
        assert value(result, "risk", strategy) == pytest.approx(
            gf.examples.TRUE_RISKS[strategy], abs=0.004
        )


@pytest.fixture(scope="module")
def attenders():
    """Seen on days 0, 4, 14 and 24. A third start treatment at entry, and all leave by day 40."""
    rng, size = np.random.default_rng(1), 300
    people = pd.DataFrame({"id": range(size), "entry": 0, "exit": rng.uniform(25, 40, size)})
    people["start"] = np.where(people["id"] % 3 == 0, 0, NAN)
    people["death"] = people["exit"].where(rng.random(size) < 0.4)
    return pd.concat(people.assign(day=day, cd4=rng.normal(size=size)) for day in (0, 4, 14, 24))


def checked(records, **changes):
    visits = {"date": "day", "entry": "entry", "exit": "exit", "limits": [0, 10, 20, 30, 40]}
    return gf.Analysis(
        id="id",
        time="t",
        visits=visits | {"events": {"died": "death"}, "starts": {"art": "start"}} | changes,
        variables=[gf.Normal("cd4 ~ 1"), gf.Binary("art ~ cd4", absorbing=True)],
        outcome=gf.Survival("died ~ cd4 + art"),
        strategies={"never": {"art": 0}},
        estimation={"simulations": 1},
        inference=POINT,
    ).check(records)


@pytest.mark.parametrize(
    ("code", "changes"),
    [
        ("measured_in_interval", {"nearest": "middle"}),
        ("event_after_exit", {"exit": 30}),
        ("single_interval", {"limits": [0, 100, 200]}),
    ],
)
def test_a_doubtful_grid_is_a_warning(attenders, code, changes):
    assert code in codes(checked(attenders, **changes))
    assert code not in codes(checked(attenders))


def test_a_first_measurement_after_treatment_began_is_a_warning(attenders):
    late = checked(attenders.query("day > 0"), after_entry=5)
    assert "100 people" in text_of(late, "measured_after_treatment")
    assert "measured_after_treatment" not in codes(checked(attenders, after_entry=5))
    mixed = attenders.query("day > 0 or id % 2 == 0")
    assert "measured_after_treatment" in codes(checked(mixed, after_entry=5))
    assert "measured_after_treatment" not in codes(checked(mixed, after_entry=0))


def test_a_derived_variable_whose_first_value_may_be_old_is_a_warning(attenders):
    analysis = gf.Analysis(
        id="id",
        time="t",
        late_entry=True,
        visits={
            **{"date": "day", "origin": "origin", "entry": "entry", "exit": "exit"},
            **{"limits": [10, 20, 30, 40], "events": {"died": "death"}},
        },
        variables=[{"name": "age", "value": "lag(age) + 10"}],
        outcome=gf.Survival("died ~ age"),
        estimation={"simulations": 1},
        inference=POINT,
    )
    records = attenders.assign(origin=0, age=100 + attenders["id"])
    assert "stale_first_value" in codes(analysis.check(records.assign(entry=3)))
    assert "stale_first_value" not in codes(analysis.check(records.assign(entry=10)))


@pytest.mark.parametrize("layout", ["starts", "column", "start/stop"])
def test_a_marker_from_after_a_start_does_not_precede_it(layout):
    """Treatment starts on day 12, and the marker falls by day 14."""
    records = pd.DataFrame({"id": 1, "day": [0, 12, 14, 25], "cd4": [500, 450, 300, 280]})
    keys = {"date": "day", "limits": [0, 10, 20, 30, 40], "carry_forward": 20, "exit": 40}
    if layout == "starts":
        records["start"], keys["starts"] = 12, {"art": "start"}
    else:
        records["art"], keys["treatments"] = [0, 1, 1, 1], ["art"]
    if layout == "start/stop":
        records["stop"], keys["stop"], keys["exit"] = [12, 14, 25, 40], "stop", None
    with pytest.warns(gf.GformulaWarning, match="On 1 row, cd4 was measured again"):
        table = gf.visits_to_grid(records, id="id", measurements=["cd4"], **keys)
    assert (of(table, 1, "cd4"), of(table, 1, "art")) == ([500, 500, 450, 280], [0, 0, 1, 1])
    keys["treatments"] = ["art"] if layout != "starts" else []
    later = gf.visits_to_grid(records, id="id", measurements=["art", "cd4"], **keys)
    assert of(later, 1, "cd4") == [500, 500, 300, 280]  # listed after it, and so a result


@pytest.mark.parametrize("competing_rate", [0, 0.3])
def test_a_hazard_ratio_allows_for_grouped_times(competing_rate, rng):
    arm = rng.integers(2, size=30_000)
    event, other = rng.exponential(1 / (0.6 * 0.5**arm)), rng.exponential(1, 30_000)
    other = other / max(competing_rate, 1e-9)
    data = pd.DataFrame({"A": arm, "exit": np.fmin(np.fmin(event, other), 3.1)})
    data["status"] = np.select([data["exit"] == event, data["exit"] == other], [1, 2], 0)
    events = {"Y": 1, "D": 2} if competing_rate else {"Y": 1}
    result = gf.Analysis(
        time="t",
        visits={"limits": [0, 1, 2, 3], "exit": "exit", "status": "status", "events": events},
        outcome=gf.Survival("Y ~ A"),
        competing=gf.Competing("D ~ A") if competing_rate else None,
        strategies={"never": {"A": 0}, "always": {"A": 1}},
        estimation={"reference": "never", "measures": ["hazard_ratio"]},
        inference=POINT,
    ).run(data)
    assert value(result, "hazard_ratio", "always") == pytest.approx(0.5, abs=0.025)  # tied: 0.57
