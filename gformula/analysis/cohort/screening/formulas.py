"""Finds one formula of an analysis, and rewrites it with further terms."""

import json
from collections.abc import Sequence
from typing import NamedTuple

from gformula.estimators.cohort.coefficients import FormulaKey
from gformula.expressions.formula import WrittenTerm, parse_formula
from gformula.expressions.syntax import name_key
from gformula.spec.specification import Specification


def term_text(term: WrittenTerm) -> str:
    """Write a term as a formula has it, such as `A:L`."""
    return ":".join(node.key for node in term)


def with_terms(formula: str, terms: Sequence[str]) -> str:
    """Add terms to a formula.

    The user's own words stay, unless a curve takes the place of its straight line.
    """
    if not terms:
        return formula
    parsed = parse_formula(formula)
    added = parse_formula(f"{parsed.left.key} ~ {' + '.join(terms)}").terms
    curved = {term[0].args[0].key for term in added if term[0].op in ("ns", "factor")}
    kept = [term_text(term) for term in parsed.terms if term_text(term) not in curved]
    if parsed.terms and len(kept) == len(parsed.terms):
        return " + ".join([formula.strip(), *terms])
    return f"{parsed.left.key} ~ {' + '.join([*kept, *terms])}"


class Place(NamedTuple):
    """Where a formula stands in the analysis: the column that it explains, and its key."""

    column: str
    key: FormulaKey = "formula"

    @property
    def is_pooled(self) -> bool:
        """Whether its model is fitted on the cohort's own rows, and not on the population's."""
        return self.key == "formula"

    @property
    def is_sequential(self) -> bool:
        """Whether it is the formula of the sequential regressions."""
        return self.key == "sequential_formula"

    @property
    def is_structural(self) -> bool:
        """Whether it is the formula of a marginal structural model."""
        return self.key == "msm_formula"

    @property
    def title(self) -> str:
        """What a message calls the formula."""
        if self.is_structural:
            return "the structural model"
        if self.is_sequential:
            return "the sequential regressions"
        return f"the model for {self.column}"

    def formula(self, spec: Specification) -> str:
        """Give the formula in force here. The sequential one is by default the outcome's."""
        parts = {part.column: part for part in (*spec.variables, *spec.endings)}
        if self.is_structural:
            return str(spec.outcome.msm_formula)
        if not self.is_sequential:
            return str(parts[self.column].formula)
        if spec.outcome.sequential_formula:
            return spec.outcome.sequential_formula
        # One formula will serve the competing event too, so it must not lose that event's terms.
        ours = list(map(term_text, parse_formula(spec.outcome.formula).terms))
        if spec.competing and spec.competing.formula and spec.competing.effect == "total":
            ours += map(term_text, parse_formula(spec.competing.formula).terms)
        return f"{name_key(self.column)} ~ {' + '.join(dict.fromkeys(ours)) or 1}"

    def table(self, spec: Specification) -> str:
        """Name the table of the analysis file that holds the formula."""
        for table in ("outcome", "competing", "censoring"):
            if (part := getattr(spec, table)) and part.column == self.column:
                return table
        return "variables"

    def with_formula(self, spec: Specification, formula: str) -> Specification:
        """Copy the analysis, with another formula here."""
        if (table := self.table(spec)) != "variables":
            return spec.replace(**{table: {self.key: formula}})
        variables = [
            variable.replace(formula=formula) if variable.column == self.column else variable
            for variable in spec.variables
        ]
        return spec.replace(variables=variables)

    def advice(self, spec: Specification) -> str:
        """Tell the user how to set the formula that `spec` has here."""
        table = self.table(spec)
        where = "under [[variables]]" if table == "variables" else f"in [{table}]"
        return f"{where}, set {self.key} = {json.dumps(self.formula(spec), ensure_ascii=False)}"
