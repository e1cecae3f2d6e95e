"""A look at an analysis before it is run."""

from dataclasses import dataclass, field

import pandas as pd

from gformula.analysis.cohort.describing.reading import reading_in_words
from gformula.analysis.cohort.estimating.cost import START_UP_SECONDS, Cost, cost_of
from gformula.analysis.cohort.estimating.first_fit import fit_briefly
from gformula.analysis.cohort.estimating.subsample import subsample_advice
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.preparing.workers import bytes_per_worker, within_memory
from gformula.analysis.cohort.robustness import RERUNS
from gformula.analysis.cohort.robustness.gathering import all_analyses, all_messages
from gformula.analysis.cohort.withholding.result import guarded_descriptions
from gformula.disclosure import Disclosure
from gformula.inference.runner import Execution
from gformula.messages import Message, note_texts, warning_texts
from gformula.numerics.streams import choose_seed
from gformula.reporting.messages import Sorted
from gformula.reporting.summary import check_text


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
        cost = (self.replicates, self.workers, self.seconds, self.gigabytes_per_worker)
        return check_text(self.reading, self.tables, Sorted.of(self.messages, self.accepted), *cost)


def check(prepared: Prepared, execution: Execution) -> Check:
    reruns = [kind(prepared) for kind in RERUNS]
    analyses = all_analyses(prepared, reruns)
    workers = within_memory(execution, analyses).workers
    first = fit_briefly(prepared, choose_seed(prepared.spec.inference.seed))
    of_main = cost_of(first, prepared.schedule)
    foreseen = [rerun.foresee(first, of_main) for rerun in reruns]
    cost: Cost = sum((part.cost for part in foreseen), of_main)
    seconds = START_UP_SECONDS + cost.seconds / workers
    advice = subsample_advice(prepared, first.followers, seconds)
    messages = all_messages([*first.messages, *advice], [part.found for part in foreseen])
    accepted = prepared.spec.report.accepted
    return Check(
        tables=guarded_descriptions(first.tables, Disclosure())
        | {name: table for part in foreseen for name, table in part.found.tables.items()},
        warnings=warning_texts(messages, accepted),
        notes=note_texts(messages, accepted),
        replicates=cost.replicates,
        workers=workers,
        seconds=seconds,
        gigabytes_per_worker=max(map(bytes_per_worker, analyses)) / 1e9,
        messages=messages,
        accepted=accepted,
        reading=reading_in_words(prepared),
    )
