"""The [visits] table of the starter file."""

from collections.abc import Iterator

from gformula.cli.starter import formulas
from gformula.cli.starter.guess import GAP, Guess
from gformula.cli.starter.toml_lines import key_line
from gformula.errors import listing
from gformula.outcomes import SURVIVAL

FEW_LIMITS = 5  # up to which they are listed


def visits_lines(guess: Guess) -> Iterator[str]:
    if guess.layout != "dated":
        return
    found = guess.visits

    def line(key: str, value: object, comment: str, example: object = "COLUMN") -> str:
        if value:
            return key_line(key, value, f"GUESS: {comment}")
        return f"# {key_line(key, example, comment)}"

    yield "[visits]  # puts records that have dates, or numbers for dates, on a grid"
    if "stop" in found:
        yield line("date", found["date"], "where each row starts")
        yield line("stop", found["stop"], "where it stops")
    elif "date" in found:
        yield line("date", found["date"], "when each record was made")
    if guess.stop_included:
        yield line("stop_included", True, "a row covers its last day, as the next starts a day on")
    yield line("entry", found.get("entry"), "time 0; otherwise the first record, or the number 0")
    clock = found.get("date", found.get("exit"))
    if clock in guess.dates and guess.in_decimal_years:
        yield line("recorded_in", "years", "the dates are decimal years")
    elif clock not in (*guess.dates, *guess.durations):
        yield line("recorded_in", guess.recorded_in, "the unit of the data's times")
    yield key_line("unit", guess.unit, "of the lengths of time below")
    steps = {"from": 0, "to": guess.limits[-1], "by": guess.limits[1]}
    yield line("limits", steps if guess.limits[FEW_LIMITS:] else guess.limits, "of the intervals")
    if "date" in found and "stop" not in found:
        yield key_line("carry_forward", guess.carry_forward, "GUESS: how long a measurement stands")
        yield "# after_entry = 0  # how long after entry a measurement may count as the first"
    if "stop" not in found and guess.outcome_kind is SURVIVAL:
        exit_ = [found["exit"], found["exit 2"]] if "exit 2" in found else found.get("exit", GAP)
        yield line("exit", exit_, "until when an event would have been recorded; or 2020-12-31")
    if "status" in found:
        yield line("status", found["status"], "how follow-up ended")
        yield _status_codes(guess)
    elif "event" in found:
        events = {guess.outcome: found["event"]}
        events |= {str(guess.competing): found["death"]} if "death" in found else {}
        yield line("events", events, "the column with each event's date")
        if "death" in found:
            yield line("tied_events", guess.outcome, "what counts if both fall on one day")
    starts = {
        name: {"date": start.time, "status": start.flag} if start.flag else start.time
        for name, start in guess.starts.items()
    }
    if len(starts) < 2:
        yield line("starts", starts, "a treatment given by its start", {"treated": "COLUMN"})
    if guess.dates:
        ages = {formulas.AGE_AT_ENTRY: found.get("birth", "COLUMN")}
        yield line("ages", "birth" in found and ages, "from a date of birth", ages)
    if len(starts) > 1:
        yield "\n[visits.starts]  # GUESS: each is 0 until it begins, and 1 from then on"
        yield from (key_line(name, start) for name, start in starts.items())


def _status_codes(guess: Guess) -> str:
    column = guess.columns[guess.visits["status"]]
    final = guess.values[column.name].groupby(guess.person).last().value_counts().sort_index()
    tally = listing(
        f"{column.label_of(status)} ({count:,} people)" for status, count in final.items()
    )
    codes = [column.label_of(code) if column.labels else code for code in guess.event_codes]
    given = codes if len(codes) > 1 else next(iter(codes), GAP)
    comment = f"{'GUESS:' if codes else 'the event, out'} of {tally}; the others are censoring"
    return key_line("events", {guess.outcome: given}, comment)
