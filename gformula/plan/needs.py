"""Which columns an analysis reads, and in what role."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gformula.data.request import Request
from gformula.errors import InputError, Problems
from gformula.expressions.formula import parse_formula
from gformula.expressions.functions import COMPARISONS, RUNNING
from gformula.expressions.parser import parse
from gformula.expressions.syntax import Node
from gformula.populations.calendar import CLOCK_HINTS, clocks_of
from gformula.spec.specification import Specification


def is_schedule(rule: Any) -> bool:
    """Say whether a rule is a list, with one entry for each time."""
    return isinstance(rule, list | tuple) or bool(getattr(rule, "ndim", 0))


def rule_entries(rule: Any) -> list[Any]:
    return list(rule) if is_schedule(rule) else [rule]


def from_treatment_on(spec: Specification) -> list[str]:
    """List the variables that are not settled before treatment: the first one, and all after it."""
    order = [variable.column for variable in spec.all_variables]
    return order[min(map(order.index, spec.treatments), default=len(order)) :]


def _in_strategy(strategy: str) -> str:
    return f"strategy '{strategy}'"


def expressions(spec: Specification) -> Iterator[tuple[str, Node]]:
    """Parse every expression, and give it with the part of the analysis that holds it."""
    problems = Problems()
    texts: list[tuple[str, Any]] = []
    for part in (*spec.all_variables, *spec.endings):
        if part.formula:
            formula = parse_formula(part.formula)
            for node in (formula.left, *formula.factors):
                yield f"the model for {part.column}", node
    for key, further in spec.outcome.further_formulas.items():
        for node in parse_formula(further).factors:
            yield f"'{key}'", node
    for variable in spec.all_variables:
        place = f"the variable {variable.column}"
        texts += [(place, text) for text in (variable.value, variable.when, variable.otherwise)]
    for strategy, rules in spec.strategies.items():
        place = _in_strategy(strategy)
        texts += [(place, text) for rule in rules.values() for text in rule_entries(rule)]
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


def _reach(node: Node) -> float:
    """Give how many times back an expression, as it was written, can read."""
    if node.op in RUNNING and node.op != "baseline":
        return np.inf
    steps = 1.0 if node.op in ("lag", "start_when") else 0.0
    if node.op == "lag" and (given := node.args[1] if node.args[1:] else node.options.get("k")):
        steps = given.value if isinstance(given.value, float) else steps
    return steps + max(map(_reach, (*node.args, *node.options.values())), default=0.0)


def _history_needed(spec: Specification, nodes: list[Node]) -> float:
    """Give at least as many times back as anything reads, through any chain of derived
    variables.
    """
    if any(callable(rule) for rules in spec.strategies.values() for rule in rules.values()):
        return np.inf
    absorbing = float(any(variable.absorbing for variable in spec.variables))
    through = sum(_reach(parse(one.value)) for one in spec.variables if isinstance(one.value, str))
    return max(absorbing, *map(_reach, nodes)) + through


def _may_be_dates(nodes: list[Node]) -> set[str]:
    """Give the columns that are used as a date can be. A date beside a number is a mistake."""
    return {
        column
        for part in (part for node in nodes for part in node.walk())
        if part.op in (*COMPARISONS, "-", "year", "min", "max")
        and not any(arg.op == "number" for arg in part.args)
        for column in filter(None, map(_inner_column, part.args))
    }


def with_conditions(request: Request, spec: Specification) -> Request:
    """Add the columns that only `eligible` reads, as auxiliaries that may or may not vary."""
    problems, nodes = Problems(), []
    for text in spec.eligible:
        with problems.collect("'eligible'"):
            nodes.append(parse(text))
    problems.raise_any()
    known = {*request.names, *clocks_of(spec), *(variable.column for variable in spec.variables)}
    read = frozenset[str]().union(*(node.names for node in nodes))
    names = sorted(read - known)
    return replace(
        request,
        auxiliary=[*request.auxiliary, *names],
        timed=read,
        modelled={*request.modelled, *read},  # so that a blank arm leaves eligibility unknown
        may_be_dates={*request.may_be_dates, *_may_be_dates(nodes)},
        lookback=np.inf,  # a baseline value may stand on the earliest row alone
        used_by={**request.used_by, **dict.fromkeys(names, "'eligible'")},
    )


def make_request(spec: Specification) -> Request:
    """Work out which columns to read, and the role of each."""
    used_by: dict[str, str] = {}
    in_factor: set[str] = set()
    variables = {variable.column: variable for variable in spec.all_variables}
    orders = {column: variable.levels for column, variable in variables.items() if variable.levels}
    families = {column: variable.family for column, variable in variables.items()}
    families[spec.outcome.column] = spec.outcome.kind.family
    named = {column: family for column, family in families.items() if isinstance(family, str)}
    factors = {column for column, family in named.items() if family in ("categorical", "ordinal")}
    numeric = {column for column, family in named.items() if family != "binary"} - factors
    absorbing = {column for column, variable in variables.items() if variable.absorbing}
    written = list(expressions(spec))
    nodes = [node for _, node in written]
    lagged = {n for node in nodes for part in node.walk() if part.op == "lag" for n in part.names}
    for place, node in written:
        for name in sorted(node.names):
            may_be_level = node.op == "name" and place in map(_in_strategy, spec.strategies)
            hint = f" (if a level, write \"'{name}'\")" if may_be_level else ""
            used_by.setdefault(name, place + CLOCK_HINTS.get(name, hint))
        if node.op == "factor" and node.args and (column := _inner_column(node.args[0])):
            in_factor.add(column)
    roles = {*clocks_of(spec), *(part.column for part in (*spec.all_variables, *spec.endings))}
    if spec.id in used_by:
        raise InputError(f"{used_by[spec.id]} uses {spec.id}, which identifies people. Remove it.")
    baseline = [name for name in dict.fromkeys([*used_by, *spec.keep]) if name not in roles]
    roles.update(baseline)
    auxiliary = [name for name in dict.fromkeys(spec.imputation.auxiliary) if name not in roles]
    return Request(
        id=spec.id,
        time=spec.time,
        outcome=spec.outcome.column,
        outcome_kind=spec.outcome.kind,
        repeated=spec.outcome.repeated,
        competing=spec.competing.column if spec.competing else None,
        censoring=spec.censoring.column if spec.censoring else None,
        varying=[variable.column for variable in spec.all_variables if variable.value is None],
        baseline=baseline,
        auxiliary=auxiliary,
        weights=spec.weights,
        groups=list(dict.fromkeys(filter(None, (spec.cluster, spec.strata)))),
        until=spec.until,
        time_zero=spec.time_zero,
        lookback=_history_needed(spec, nodes),
        late_entry=spec.late_entry,
        late_entry_is_given="late_entry" in spec.model_fields_set,
        treatments=spec.treatments,
        unlisted=set(spec.treatments) - {variable.column for variable in spec.variables},
        modelled={variable.column for variable in spec.variables if variable.formula},
        starting=[
            variable.column
            for variable in spec.variables
            if isinstance(variable.value, str) and variable.column in parse(variable.value).names
        ],
        lags_outcome=spec.outcome.column in lagged,
        imputes_the_lost=spec.outcome.column in spec.imputation.delta,
        may_be_dates=_may_be_dates(nodes),
        factors=factors | orders.keys(),
        in_factor=in_factor - (named.keys() - factors) - absorbing,
        numeric=numeric,
        orders=orders,
        used_by=dict.fromkeys(spec.treatments, "[strategies]")
        | used_by
        | dict.fromkeys(auxiliary, "'auxiliary'"),
    )
