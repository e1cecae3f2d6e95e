"""A look at an analysis before it is run."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from textwrap import fill

import numpy as np
import pandas as pd

from gformula.analysis.cohort.describing.reading import reading_in_words
from gformula.analysis.cohort.estimating.first_fit import START_UP_SECONDS, cost_of, fit_first
from gformula.analysis.cohort.estimating.subsample import subsample_advice
from gformula.analysis.cohort.preparing.memory import bytes_per_worker, within_memory
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.robustness import Reruns
from gformula.disclosure import Disclosure
from gformula.errors import count_of
from gformula.inference.runner import Execution
from gformula.messages import Message, note_texts, warning_texts
from gformula.numerics.streams import choose_seed
from gformula.reporting.manuscript import as_text
from gformula.reporting.messages import Sorted, around
from gformula.reporting.view import show_duration
from gformula.topics import released
from gformula.topics.base import Guard
from gformula.topics.follow_up import by_time_table
from gformula.topics.missing import IMPUTATION_MODELS
from gformula.topics.model_checks import MODEL_CHECKS, NOTHING_FOUND, model_checks_table
from gformula.topics.population import starts_in_text

MOST_TIMES, MOST_STARTS = 60, 24


@dataclass(frozen=True)
class Check:
    """What `Analysis.check` found. Print it to read it.

    Args:
        tables: The diagnostic tables, as in a `Result`.
        warnings: The texts of the messages to read before trusting a result, worst first.
        notes: The texts of those that say what was assumed or left out.
        replicates: How many a run needs.
        workers: How many processes it would use.
        seconds: About how long it would take.
        gigabytes_per_worker: About how much memory each would need.
        messages: Every `Message`, worst first.
        accepted: The codes that the analysis sets aside.
        reading: How the data were read, in plain words.
    """

    tables: dict[str, pd.DataFrame]
    warnings: list[str]
    notes: list[str]
    replicates: int
    workers: int
    seconds: float
    gigabytes_per_worker: float
    messages: list[Message] = field(default_factory=list)
    accepted: tuple[str, ...] = ()
    reading: str = ""

    def __str__(self) -> str:
        said = Sorted.of(self.messages, self.accepted)
        verdict = "No errors in the analysis or the data."
        if said.serious:
            verdict = "The analysis can be run, but read this first."
        cost = (
            f"Run time: about {show_duration(self.seconds)} for "
            f"{count_of(self.replicates, 'replicate')} on {count_of(self.workers, 'worker')}, "
            f"with about {self.gigabytes_per_worker:.1f} GB each."
        )
        return "\n\n".join([verdict, around(said, [self.reading, *self._tables_in_text()]), cost])

    def _tables_in_text(self) -> Iterator[str]:
        by_time = by_time_table(self.tables)
        if len(by_time) > MOST_TIMES:
            shown = np.linspace(0, len(by_time) - 1, MOST_TIMES // 4).astype(int)
            yield f"{len(shown)} of the {len(by_time):,} times:\n{as_text(by_time.iloc[shown])}"
        else:
            yield as_text(by_time)
        yield from starts_in_text(self.tables, MOST_STARTS)
        if len(models := self.tables[IMPUTATION_MODELS.name]):
            yield f"{models.attrs.get('caption', 'Imputation models.')}\n{as_text(models)}"
        if len(checks := self.tables.get(MODEL_CHECKS.name, pd.DataFrame())):
            table = model_checks_table(checks)
            yield f"{fill(table.attrs['caption'], 100)}\n{as_text(table)}"
        elif MODEL_CHECKS.name in self.tables:
            yield fill(NOTHING_FOUND, 100)


def check(prepared: Prepared, execution: Execution) -> Check:
    """Fit the original data once, and report its tables, its messages and what a run would cost."""
    reruns = Reruns(prepared)
    workers = within_memory(execution, reruns.analyses).workers
    first = fit_first(prepared, choose_seed(prepared.spec.inference.seed), briefly=True)
    of_main = cost_of(first, prepared.schedule)
    found = reruns.foresee(first, of_main)
    cost = of_main + found.cost
    seconds = START_UP_SECONDS + cost.seconds / workers
    advice = subsample_advice(prepared, first.followers, seconds)
    messages = found.all_messages([*first.messages, *advice])
    tables = first.study.tables | found.tables
    accepted = prepared.spec.report.accepted
    return Check(
        tables=released(Guard(Disclosure(), tables)),  # a check shows every count
        warnings=warning_texts(messages, accepted),
        notes=note_texts(messages, accepted),
        replicates=cost.replicates,
        workers=workers,
        seconds=seconds,
        gigabytes_per_worker=max(map(bytes_per_worker, reruns.analyses)) / 1e9,
        messages=messages,
        accepted=accepted,
        reading=reading_in_words(prepared),
    )
