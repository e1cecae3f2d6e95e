"""Takes the counts and the values out of a message, for a result that is to be released.

Whatever is not known to be the user's own setting goes, so a new message is safe by default.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from gformula.messages import Message

# Their numbers are of models and of replicates, and never of people or their values.
OF_THE_METHOD = frozenset(
    {
        *("model_lacks_terms", "sequential_terms", "lag_stand_in", "listed_after_treatment"),
        *("few_bootstraps", "few_imputations", "few_iterations", "simulation_noise", "intervals"),
        *("execution", "withheld", "eligibility_differs", "coverage_limits", "model_terms"),
        *("simulated_bias", "simulated_undercoverage"),
    }
)
GONE = "[\N{HORIZONTAL ELLIPSIS}]"
NUMBER = r"(?<![\w.])[-\N{MINUS SIGN}]?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?(?:-\d\d-\d\d)?%?(?<!,)"
QUOTED = r"(?<!\w)'[^']*'(?!\w)"
# The singular would tell that the count was 1.
COUNTED = "row|record|value|event|death|day|cell|time|id|cluster|interval"
SINGULAR = rf"(?:{re.escape(GONE)}|\bone) ((?:such |later |skipped )?)(person|{COUNTED})\b"


def texts_in(settings: Any) -> Iterator[str]:
    """Give every key and text of an analysis."""
    if isinstance(settings, str):
        yield settings
    elif isinstance(settings, dict):
        yield from texts_in([*settings, *settings.values()])
    elif isinstance(settings, list):
        for item in settings:
            yield from texts_in(item)


class Redaction:
    """Takes every number and quoted text out of a message, but for the user's own words."""

    def __init__(self, own_words: Iterable[str]) -> None:
        self.own = set(own_words)
        # One that is a mere number, as a code may be, would let that number pass anywhere.
        kept = [
            word for word in self.own if re.search(r"\d", word) and re.search(r"[^\d\s.,-]", word)
        ]
        spared = "|".join(map(re.escape, sorted(kept, key=len, reverse=True))) or "(?!)"
        self.pattern = re.compile(
            rf"(?P<quoted>{QUOTED})|(?P<own>(?:{spared})(?![\d,]\d|\d))|{NUMBER}"
        )

    def of_text(self, text: str) -> str:
        def replaced(found: re.Match[str]) -> str:
            is_own = found["own"] or (found["quoted"] and found["quoted"][1:-1] in self.own)
            return found[0] if is_own else GONE

        def plural(found: re.Match[str]) -> str:
            return f"{GONE} {found[1]}{'people' if found[2] == 'person' else found[2] + 's'}"

        return re.sub(SINGULAR, plural, self.pattern.sub(replaced, text))

    def of_message(self, said: Message) -> Message:
        return said if said.code in OF_THE_METHOD else replace(said, text=self.of_text(said.text))
