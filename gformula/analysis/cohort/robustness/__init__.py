"""Runs the analysis again in other ways, to show how far its answer depends on each choice."""

from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.estimating.first_fit import Cost, FirstFit
from gformula.analysis.cohort.preparing.preparation import Prepared
from gformula.analysis.cohort.robustness.alternatives import Alternatives, Deltas
from gformula.analysis.cohort.robustness.base import Findings, Rerun, Run
from gformula.analysis.cohort.robustness.finer_grid import FinerGrid
from gformula.analysis.cohort.robustness.model_checks import ModelChecks, Untruncated
from gformula.analysis.cohort.robustness.naive import CompleteCases, Unadjusted
from gformula.analysis.results.folder import Folder
from gformula.inference.runner import Execution
from gformula.spec.alternatives import MAIN
from gformula.topics.alternatives import ALTERNATIVES

# In the order of their work, and of their lines in the table of alternatives.
KINDS: tuple[type[Rerun], ...] = (
    ModelChecks,
    Untruncated,
    FinerGrid,
    Deltas,
    Unadjusted,
    CompleteCases,
    Alternatives,
)


class Reruns:
    """All the reruns of one analysis. Making it raises any fault in their settings."""

    def __init__(self, prepared: Prepared) -> None:
        self.each = [kind(prepared) for kind in KINDS]
        self.analyses = [prepared, *(other for rerun in self.each for other in rerun.analyses)]

    def foresee(self, first: FirstFit, cost: Cost) -> Findings:
        """Gather what `check` can tell without doing them. `cost` is that of the main analysis."""
        found = Findings()
        for rerun in self.each:
            rerun.foresee(first, cost, found)
        return found

    def begin(self, first: FirstFit) -> None:
        """Do whatever this process can while the workers make the main replicates."""
        for rerun in self.each:
            rerun.begin(first)

    def run(self, main: Estimated, execution: Execution, folder: Folder | None) -> Findings:
        """Do them all, and set their estimates beside those of the main analysis."""
        found = Findings(guards=[main.guard])
        found.compare(MAIN, main.estimates, main.prepared, main.first.followers)
        for rerun in self.each:
            rerun.run(Run(main, execution, folder), found)
        found.tables[ALTERNATIVES] = found.side_by_side()
        return found
