"""The estimates again without `truncate`, which buys precision by letting confounding back in."""

import numpy as np

from gformula.analysis.cohort.estimating.estimated import Estimated
from gformula.analysis.cohort.robustness.base import Found, Rerun
from gformula.analysis.cohort.screening.trial import Setting, Trial
from gformula.analysis.cohort.screening.verdict import move_in_words, sizes_of_moves
from gformula.analysis.results.folder import Folder
from gformula.errors import GformulaError
from gformula.inference.runner import Execution
from gformula.messages import message


class Untruncated(Rerun):
    def run(self, main: Estimated, execution: Execution, folder: Folder | None) -> Found:
        prepared, spec = self.prepared, self.prepared.spec
        if not spec.estimation.truncate:
            return Found()
        setting, names = (
            Setting.of(prepared, main.first.imputed, main.seed),
            prepared.estimators.names,
        )
        errors = main.estimates["se"][: len(names)].set_axis(names)
        try:
            with np.errstate(all="ignore"):
                whole = Trial(
                    setting, spec.replace(estimation={"truncate": None}), prepared.estimators
                )
                cut = Trial(setting, spec, prepared.estimators)
                moves = sizes_of_moves(whole, cut, errors)
        except GformulaError:  # its message could name a person, and ours are saved
            text = "The estimates were not repeated without 'truncate', as a refit failed."
            return Found(messages=[message("comparison_skipped", text)])
        if not moves.are_notable.any():
            return Found()
        worst = moves.worst
        move = move_in_words(moves.quantities[worst], moves.amounts[worst])
        text = (
            f"Truncating the weights moves {move}, about {moves.sizes[worst]:.1f} standard errors. "
            "That is confounding which they no longer remove. Cut fewer, or remove 'truncate'."
        )
        return Found(messages=[message("weights_truncated", text)])
