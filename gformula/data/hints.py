"""What a column's name suggests about its role."""

import re
from collections.abc import Iterable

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
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", "_", name)).lower()


def hinted(role: str, names: Iterable[str]) -> list[str]:
    return [name for name in names if re.search(HINTS[role], _words(name))]


def unit_named(name: str) -> str | None:
    return next((unit for unit, hint in UNITS.items() if re.search(hint, _words(name))), None)
