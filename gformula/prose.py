"""What a part needs in order to describe itself in the methods paragraph."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from gformula.errors import listing
from gformula.manifest import Facts, SavedAnalysis, SavedModel


def joined(items: Sequence[str], word: str = "and") -> str:
    """Join items as a sentence does, such as "a, b and c"."""
    return f" {word} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def outcome_in_words(facts: Facts, analysis: SavedAnalysis) -> str:
    name = analysis.label(facts.outcome)
    return analysis.report.outcome or ("death" if name in ("died", "dead") else name)


@dataclass
class Paragraph:
    """What was run, and the works cited so far. It comes from the saved result alone."""

    facts: Facts
    analysis: SavedAnalysis
    cited: list[str] = field(default_factory=list)

    @property
    def outcome(self) -> str:
        return outcome_in_words(self.facts, self.analysis)

    @property
    def regression(self) -> str:
        """The kind of regression that the outcome has, such as "pooled logistic"."""
        kind = self.facts.outcome_kind
        return kind.pooled(len(self.facts.times)) + kind.regression

    @property
    def outcome_model(self) -> str:
        """The outcome's model at any one time, such as "logistic regression"."""
        return model_in_words(self.analysis.outcome, self.facts.outcome_kind.regression)

    @property
    def over_time(self) -> bool:
        return len(self.facts.times) > 1

    @property
    def pooled(self) -> str:
        """The word that goes before "logistic" in the name of an event's model."""
        return "pooled " if self.over_time else ""

    def cite(self, *references: str) -> str:
        """Cite these works, and give their numbers in brackets, after a space."""
        self.cited += [
            reference for reference in references if reference and reference not in self.cited
        ]
        numbers = [str(self.cited.index(reference) + 1) for reference in references if reference]
        return f" [{', '.join(numbers)}]" if numbers else ""


def model_in_words(model: SavedModel, regression: str) -> str:
    return f"the learner {model.learner}" if model.learner else f"{regression} regression"


def means_death(words: str) -> bool:
    words = re.sub(r"(?<![a-z])(no|not|non)[ _-]+[a-z]+", "", words.lower())
    return bool(re.search(r"(?<![a-z])(died|dead|deaths?|deceased|mortality)(?![a-z])", words))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def times_in_words(times: Iterable[float], clock: str) -> str:
    """Write some times with the name of their clock, such as "month 3, 6"."""
    return f"{clock} {listing((f'{time:.12g}' for time in sorted(set(times))), 5)}"
