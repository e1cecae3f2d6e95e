"""What every rerun shares: its protocol, the run that it follows, and the record of findings."""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.estimating.first_fit import Cost, FirstFit
from gformula.analysis.cohort.estimating.followers import Followers
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.withholding.estimates import WITHHELD, EstimateGuard
from gformula.analysis.results.folder import Folder
from gformula.errors import GformulaError
from gformula.inference.runner import Execution
from gformula.inference.store import Store
from gformula.messages import Message, finding_of, message, ranked
from gformula.prose import joined
from gformula.spec.alternatives import MAIN
from gformula.spec.specification import NATURAL_COURSE
from gformula.topics.base import Tables
from gformula.topics.estimates import BANDS

TABLE = re.compile(
    r"(?<!\[)\[(data|visits|outcome|competing|censoring|estimation|imputation|inference|records\.\w+)\]"
)


class Run(NamedTuple):
    """A run whose main estimates are made, with the workers and the folder that it uses."""

    main: Estimated
    execution: Execution
    folder: Folder | None

    def apart(self, title: str, identity: list[Any]) -> tuple[Execution, Store | None]:
        """Give a rerun's replicates a progress bar and a place in the folder of their own.

        `identity` is whatever decides their values, so that a changed rerun starts afresh.
        """
        store = self.folder.store_for(identity) if self.folder else None
        return replace(self.execution, title=title), store


@dataclass
class Findings:
    """What the reruns add to a result. Each of them writes to the same one."""

    compared: dict[str, pd.DataFrame] = field(default_factory=dict)  # each analysis's estimates
    estimates: pd.DataFrame = field(default_factory=pd.DataFrame)  # more rows of the main ones
    tables: Tables = field(default_factory=dict)
    messages: list[Message] = field(default_factory=list)
    by_alternative: dict[str, list[Message]] = field(default_factory=dict)
    guards: list[EstimateGuard] = field(default_factory=list)  # of the analyses in `compared`
    cost: Cost = field(default_factory=Cost)  # of the reruns, as `check` foresees it

    def skip(self, why: str) -> None:
        """Note that a comparison was not made."""
        self.messages.append(message("comparison_skipped", why))

    @contextmanager
    def skipping_on_failure(self, why: str) -> Iterator[None]:
        """Turn a failure of the enclosed work into a note, since a mere check stops no run.

        The error's own words are dropped. They could name a person, and notes are saved.
        """
        try:
            with np.errstate(all="ignore"):
                yield
        except GformulaError:
            self.skip(why)

    def compare(
        self, name: str, estimates: pd.DataFrame, of: Prepared, followers: Followers
    ) -> None:
        """Enter an analysis's estimates for comparison, through a gate that knows those before."""
        if not (guard := next((g for g in self.guards if g.followers is followers), None)):
            guard = EstimateGuard(followers, of.provenance.ids, self.guards)
            self.guards.append(guard)
        estimates, people = guard.guarded(estimates), followers.tally(NATURAL_COURSE).began[0]
        if len(estimates):
            self.compared[name] = estimates[estimates["variable"] == ""].assign(
                people=people, outcome=of.plan.outcome.name, time_zero=of.plan.starts_at
            )

    def side_by_side(self) -> pd.DataFrame:
        """Tabulate each analysis at the main one's last time, or at its own if it lacks that."""
        parts, horizon = [], np.nan
        for name, rows in self.compared.items():
            # Where two grids end together, their last intervals start at different times.
            ends = rows["interval_end"].fillna(rows["time"])
            horizon = ends.max() if np.isnan(horizon) else horizon
            shared = np.isclose(ends, horizon)
            parts.append(rows[shared if shared.any() else ends == ends.max()].assign(analysis=name))
        table = pd.concat(parts, ignore_index=True)
        if WITHHELD in table:
            table[WITHHELD] = table[WITHHELD].fillna(0).astype(int)
        unwanted = ["variable", *BANDS, *table.filter(like="mc_error")]
        return table[["analysis", *table.columns.drop(["analysis", *unwanted])]]

    def all_messages(self, of_main: Sequence[Message]) -> list[Message]:
        """Merge the messages of the main analysis and the reruns, with the worst first.

        A finding that several analyses have is given once, in the words of the first.
        """
        by_finding: dict[Hashable, dict[str, Message]] = {}
        for analysis, messages in {MAIN: [*of_main, *self.messages], **self.by_alternative}.items():
            for said in messages:
                by_finding.setdefault(finding_of(said), {}).setdefault(analysis, said)
        return ranked(map(_said_once, by_finding.values()))


def _said_once(by_analysis: dict[str, Message]) -> Message:
    """Make one message of a finding, which names the analyses that have it."""
    analyses = tuple(by_analysis)
    said = by_analysis[analyses[0]]
    if analyses == (MAIN,):
        return said
    text = said.text if MAIN in analyses else said_of(analyses, said.text)
    return replace(said, text=text, analyses=analyses)


def said_of(alternatives: Sequence[str], text: str) -> str:
    """Reword a message for some alternatives, so that its advice names their own tables."""
    keys = [n if re.fullmatch(r"[\w-]+", n, re.ASCII) else json.dumps(n) for n in alternatives]
    advice = TABLE.sub(lambda table: joined([f"[alternatives.{k}.{table[1]}]" for k in keys]), text)
    names = joined([f"'{name}'" for name in alternatives])
    return f"In the alternative{'s' if len(alternatives) > 1 else ''} {names}: {advice}"


class Rerun(ABC):
    """One way of running an analysis again. A new one needs only `run`.

    It is made before any fit, so a fault raised then stops the run before it starts.
    """

    def __init__(self, prepared: Prepared) -> None:
        self.prepared = prepared
        self.analyses: list[Prepared] = []  # others that it prepares, which must fit in memory

    def foresee(self, first: FirstFit, cost: Cost, found: Findings) -> None:
        """Add what `check` can tell without doing the rerun. `cost` is the main analysis's."""
        return

    def begin(self, first: FirstFit) -> None:
        """Do any work that need not wait for the main replicates. A run may never call this."""
        return

    @abstractmethod
    def run(self, run: Run, found: Findings) -> None:
        """Do the rerun, and add its findings to `found`."""
