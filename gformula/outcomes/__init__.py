"""The kinds of outcome. A new kind is one file here, and one entry in `OUTCOME_KINDS`."""

from gformula.outcomes.base import CENSORED, COMPETING, EVENT, FOLLOWED, OutcomeKind, Tally
from gformula.outcomes.measured import Binary, Continuous
from gformula.outcomes.survival import Survival

SURVIVAL, BINARY, CONTINUOUS = Survival(), Binary(), Continuous()
OUTCOME_KINDS: dict[str, OutcomeKind] = {kind.name: kind for kind in (SURVIVAL, BINARY, CONTINUOUS)}

__all__ = [
    "BINARY",
    "CENSORED",
    "COMPETING",
    "CONTINUOUS",
    "EVENT",
    "FOLLOWED",
    "OUTCOME_KINDS",
    "SURVIVAL",
    "OutcomeKind",
    "Tally",
]
