"""EMB for a flat table."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gformula.data.table import Table
from gformula.imputation.coding import Blanks, Coding, encode_all, spans_of
from gformula.imputation.emb import Emb, Slot
from gformula.imputation.normal.em import MAX_ITERATIONS
from gformula.imputation.normal.patterns import find_patterns
from gformula.imputation.table.base import (
    BoundImputer,
    TableImputer,
    TableImputing,
    learn_codings,
    redundancy_notes,
    require_enough_rows,
    with_intercept,
)
from gformula.messages import Message
from gformula.numerics.streams import draw_bootstrap


@dataclass
class EMB(TableImputer):
    """EM for a multivariate normal model on a bootstrap sample, then draws from that model.

    Args:
        transforms: By column, "log", "sqrt" or an expression such as "log(cost + 1)".
        bounds: By column, the (low, high) that draws are clipped to.
        iterations: The most that EM may take.
    """

    transforms: Mapping[str, str] = field(default_factory=dict)
    bounds: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    iterations: int = MAX_ITERATIONS

    def bind(self, table: Table) -> BoundImputer:
        codings = learn_codings(table, "normal", {}, self.transforms, self.bounds)
        width = sum(coding.width for coding in codings)
        slots = []
        for coding, span, values in zip(codings, spans_of(codings, 1), table.values, strict=True):
            if (observed := int(np.isfinite(values).sum())) < len(table):
                require_enough_rows(coding.column.name, observed, width - coding.width)
                slots.append(Slot(coding, span))
        return _BoundEmb(codings, slots, self.iterations, redundancy_notes(table, codings))


@dataclass
class _BoundEmb(BoundImputer):
    codings: list[Coding]
    slots: list[Slot]
    most: int
    messages: tuple[Message, ...] = ()

    def prepare(self, data: Table, log: list[int] | None = None) -> TableImputing:
        incomplete = with_intercept(encode_all(self.codings, data.values))
        patterns, blanks = find_patterns(incomplete), Blanks(self.codings, data.values)

        def impute(rng: np.random.Generator) -> Table:
            z, weights = incomplete.copy(), 1.0 * draw_bootstrap(len(data), rng)
            model = Emb.fit(z, patterns, self.slots, weights, self.most)
            model.fill(z, patterns, rng, lambda _: (weights, None))
            if log is not None:
                log.append(model.iterations)
            return data.with_values(blanks.filled(z[1:]))

        return impute

    def linear_in(self) -> list[Coding]:
        return self.codings

    def convergence(self, data: Table, rng: np.random.Generator) -> list[dict[str, Any]]:
        log: list[int] = []
        self.prepare(data, log)(rng)
        return [{"iterations": log[0], "most": self.most}]
