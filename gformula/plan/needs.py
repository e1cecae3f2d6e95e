"""Which columns an analysis reads, and in what role."""

from collections.abc import Iterator
from typing import Any

from gformula.data.request import Request
from gformula.errors import InputError, Problems
from gformula.expressions.formula import parse_formula
from gformula.expressions.parser import parse
from gformula.expressions.syntax import Node
from gformula.spec.specification import Specification


def is_schedule(rule: Any) -> bool:
    return isinstance(rule, list | tuple) or bool(getattr(rule, "ndim", 0))


def rule_entries(rule: Any) -> list[Any]:
    return list(rule) if is_schedule(rule) else [rule]


def expressions(spec: Specification) -> Iterator[tuple[str, Node]]:
    """Every parsed expression, with the part of the analysis that holds it."""
    problems = Problems()
    texts: list[tuple[str, Any]] = []
    for part in (*spec.variables, *spec.endings):
        if part.formula:
            formula = parse_formula(part.formula)
            for node in (formula.left, *formula.factors):
                yield f"the model for {part.column}", node
    for variable in spec.variables:
        texts += [
            (f"the variable {variable.column}", t)
            for t in (variable.value, variable.when, variable.otherwise)
        ]
    for strategy, rules in spec.strategies.items():
        texts += [
            (f"strategy '{strategy}'", t) for rule in rules.values() for t in rule_entries(rule)
        ]
    texts += [("'subgroups'", text) for text in spec.estimation.subgroups]
    texts += [("'means'", text) for text in spec.estimation.means]
    texts += [("'delta_when'", spec.imputation.delta_when)]
    texts += [("[sensitivity]", spec.sensitivity and spec.sensitivity.when)]
    for place, text in texts:
        if isinstance(text, str):
            with problems.collect(place):
                yield place, parse(text)
    problems.raise_any()


def _inner_column(node: Node) -> str | None:
    while node.op in ("lag", "baseline") and node.args:
        node = node.args[0]
    return str(node.value) if node.op == "name" else None


def make_request(spec: Specification) -> Request:
    used_by: dict[str, str] = {}
    in_factor: set[str] = set()
    factors = {
        v.column for v in spec.variables if v.family in ("categorical", "ordinal") or v.levels
    }
    for place, node in expressions(spec):
        for name in sorted(node.names):
            may_be_level = node.op == "name" and place.startswith("strategy")
            hint = f" (if a level, write \"'{name}'\")" if may_be_level else ""
            used_by.setdefault(name, place + hint)
        if node.op == "factor" and node.args and (column := _inner_column(node.args[0])):
            in_factor.add(column)
    binary = {v.column for v in spec.variables if v.family == "binary" or v.absorbing}
    numeric = {
        v.column
        for v in spec.variables
        if isinstance(v.family, str) and v.family not in ("binary", "categorical", "ordinal")
    }
    numeric |= {spec.outcome.column} if spec.outcome.type == "continuous" else set()
    roles = {spec.time, *(part.column for part in (*spec.variables, *spec.endings))}
    if spec.id in used_by:
        raise InputError(f"{used_by[spec.id]} uses {spec.id}, which identifies people. Remove it.")
    baseline = [name for name in dict.fromkeys([*used_by, *spec.keep]) if name not in roles]
    auxiliary = [
        n for n in dict.fromkeys(spec.imputation.auxiliary) if n not in {*roles, *baseline}
    ]
    return Request(
        id=spec.id,
        time=spec.time,
        outcome=spec.outcome.column,
        outcome_type=spec.outcome.type,
        repeated=spec.outcome.repeated,
        competing=spec.competing.column if spec.competing else None,
        censoring=spec.censoring.column if spec.censoring else None,
        varying=[variable.column for variable in spec.variables if variable.value is None],
        baseline=baseline,
        auxiliary=auxiliary,
        weights=spec.weights,
        groups=list(dict.fromkeys(filter(None, (spec.cluster, spec.strata)))),
        until=spec.until,
        factors=factors,
        in_factor=in_factor - numeric - binary - {spec.outcome.column},
        numeric=numeric,
        orders={variable.column: variable.levels for variable in spec.variables if variable.levels},
        used_by=used_by | dict.fromkeys(auxiliary, "'auxiliary'"),
    )
