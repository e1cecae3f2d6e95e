"""What a column's name, or its one value for each person, suggests about its role."""

import re
from collections.abc import Iterable

import numpy as np

from gformula.numerics.arrays import Array

FEWEST = 5  # people
SLIPS = 0.02  # the share of people who may break a rule, through errors in the data
MOSTLY = 0.9

# Matched against the name's words, in lower case and joined by underscores.
HINTS = {
    "id": r"(^|_)(p|rand|study|u?subj|pat|pt)?id$|^id_|patient|subject|person|child$|participant|"
    r"seqn|ptno",
    "time": r"^(t\d?|k|wave|exam|period|interval|cycle|start)$|time|month|year|week|day|visit|date",
    "outcome": r"^y$|died|death|dead|event|outcome|fail|mort|^(fu)?stat(us)?$|^delta$|vital",
    "censoring": r"^c$|lost|cens|^cnsr$|ltfu|dropout",
    "treatment": r"^(a|z)$|(^|_)(tx|rx|arm|art|haart|arv)(_|$)|treat|trt|drug|therap|expos|statin|"
    r"meds|smk|smok|dose|vacc|transplant|intervention",
    "entry": r"entry|enrol|index|base|first|recruit|random|^t?start$|^t0$",
    "beginning": r"regist|enrol|observ.*(start|from)|(cover|insur|member).*(start|from|since)",
    "birth": r"dob|birth|bth|born|^y?bdate$",
    "prose": r"note|comment|remark|name|text",
    "exit": r"exit|(^|_)(fup?|os|t?end|t?stop)(time|date|days?)?(_|$)|surv(?!ey)|follow|cens|close|"
    r"last_?(date|day|seen|visit|contact|known|alive|fu)|date_?last",
    "start": r"start|init|began|begin|onset|wait",
    "stop": r"^t?(end|stop)(_?(date|day|time|dt))?$|^duration$",
    "moment": r"time$|^t_|^time_?to|^days?_to",
    "span": r"^t($|_)|time|(^|_)(days?|weeks?|months?|years?)(_|$)|date|duration",
    "earlier": r"prev|prior|hist|(^|_)hx|base|fam|pre_|before|past",
    "later": r"died|death|dead|dth|mort|relaps|recur|outcome|(^|_)events?(_|$)|(^|_)final|exit|"
    r"censor|futime|follow_?up|discharge",
    "death": r"died|death|dead|dth|(^|_)(dod|dea)(_|$)",
    "centre": r"^(site|cent(re|er)|inst|hosp(ital)?|clinic|practice)(_?(id|no|code))?$",
    "people": r"person|people|patient|cohort|demog|subject|population",
    "end": r"(^|_)(end|stop|to|until)(_|$)|(end|stop)_?d",
    "supply": r"supply|duration|num_?days|days_?(covered|treated)",
    "value": r"value|result|level|reading",
    "code": r"code|concept_id|source_value|(^|_)(atc|icd\d*|ndc|dx\d*|loinc|snomed|diag\w*)(_|$)",
    "detail": r"unit|type_concept|status|operator|route|source_concept|note|comment|provider",
    "bookkeeping": r"^redcap_|_complete$|^_(st|origin)$|^src(dom|var|seq)$",
    "weight": r"(sampl|survey|ip|stabil).*(weight|wt)|pweight|(^|_)(ip[tc]?w|sw)(_|$)|propensity",
}
UNITS = {"years": r"year|(^|_)(age|yrs?)", "months": "month", "weeks": "week", "days": "day"}


def _words(name: str) -> str:
    """Write a name as its words in lower case, joined by underscores."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", "_", name)).lower()


def hinted(role: str, names: Iterable[str]) -> list[str]:
    """Pick out the names that suggest a role."""
    return [name for name in names if re.search(HINTS[role], _words(name))]


def unit_named(name: str) -> str | None:
    """Give the unit of time that a name suggests, if any."""
    return next((unit for unit, hint in UNITS.items() if re.search(hint, _words(name))), None)


def stands_for_never(times: Array, exits: Array) -> bool:
    """Tell whether these are times that were cut off at the exit, as R's `Surv` pairs are."""
    known = ~np.isnan(times + exits)
    times, exits = times[known], exits[known]
    if (times < exits).sum() < FEWEST or (times > exits).mean() > SLIPS:
        return False
    # Where nearly everyone leaves at one time, an amount could equal it by chance.
    return bool((times == exits).mean() > 0.05 and len(np.unique(times[times == exits])) > 1)


def falls_in_follow_up(name: str, times: Array, entries: Array, exits: Array) -> bool:
    """Tell whether a number is a time between entry and exit, and not a dose or a count."""
    known = ~np.isnan(times + exits)
    if known.sum() < FEWEST or not (times > entries)[known].mean() > 1 - MOSTLY:
        return False
    if (times > exits)[known].mean() > SLIPS:
        return False
    # How many would pass their exit if these people swapped times.
    by_chance = np.searchsorted(np.sort(exits[known]), times[known]).sum() / known.sum()
    is_beyond_chance = by_chance > FEWEST + 3 * (times > exits).sum()
    is_named = hinted("start", [name]) or hinted("moment", [name])
    return bool(is_named or is_beyond_chance or stands_for_never(times, exits))


def goes_with(flags: Array, times: Array, exits: Array) -> bool:
    """Tell whether those with a 1 have a time, and the others a blank, their exit or one code."""
    yes, no = flags == 1, flags == 0
    if min(yes.sum(), no.sum()) < FEWEST or np.isnan(times[yes]).mean() > 1 - MOSTLY:
        return False
    lacks_one = np.isnan(times) | (times >= exits)
    if len(codes := np.unique(times[no])) == 1 and (times[yes] == codes[0]).mean() < 0.5:
        lacks_one |= times == codes[0]
    return bool(
        lacks_one[no].mean() > 1 - 2.5 * SLIPS
        and (~lacks_one).sum() >= FEWEST
        and yes[~lacks_one].mean() > MOSTLY
    )


def as_flags(values: Array) -> Array:
    """Turn a column with two values into 1 for the higher and 0 for the lower, keeping blanks."""
    return np.where(np.isnan(values), np.nan, values == np.nanmax(values))
