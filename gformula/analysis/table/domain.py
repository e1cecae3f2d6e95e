"""Domain means and other weighted sums of an incomplete variable."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gformula.data.readers.arrow import as_pandas
from gformula.data.readers.stacked import refuse_stack
from gformula.data.table import Table, table_from_frame
from gformula.errors import InputError, suggest
from gformula.expressions.formula import parse_formula
from gformula.expressions.parser import parse
from gformula.expressions.timeline import table_scope, table_snapshot
from gformula.inference.weighted_sum import WeightedSum, variance_estimates
from gformula.inference.workers import one_thread
from gformula.messages import announce
from gformula.models.design import learn_design, resolve_terms
from gformula.numerics.arrays import Array
from gformula.numerics.streams import choose_seed, stream
from gformula.spec.settings import Inference

VARIANCE_METHODS = ("m_plus_b", "rubin", "kim", "full_bootstrap")


def weighted_sum(
    data: pd.DataFrame,
    formula: str,
    *,
    weights: str | None = None,
    domain: str | None = None,
    methods: Sequence[str] = VARIANCE_METHODS,
    imputations: int = 10,
    bootstraps: int = 200,
    level: float = 0.95,
    seed: int | None = None,
) -> pd.DataFrame:
    """Estimate a domain mean or weighted sum of an incomplete column, with one row per method.

    With both `weights` and `domain` it is the weighted mean over the domain, and with neither the
    overall mean.

    Args:
        data: One row per person.
        formula: The imputation model, such as "y ~ 1".
        weights: An expression for each person's weight in the sum.
        domain: The condition for being in the domain.
        methods: Some of "m_plus_b", "rubin", "kim" and "full_bootstrap".
        imputations: The number of completed copies.
        bootstraps: The number of bootstrap samples.
        level: The confidence level.
        seed: The seed of every random number. By default one is drawn.
    """
    Inference(bootstraps=bootstraps, imputations=imputations, level=level, seed=seed)
    if imputations < 2 or bootstraps < 2:
        raise InputError("this needs at least 2 imputations and 2 bootstrap samples.")
    for method in methods:
        if method not in VARIANCE_METHODS:
            raise InputError(
                f"there is no method '{method}' here. {suggest(method, VARIANCE_METHODS)}"
            )
    problem = _weighted_sum(as_pandas(data), formula, weights, domain)
    seed = choose_seed(seed)
    with one_thread():
        rngs = [stream(seed, purpose) for purpose in range(3)]
        intervals, messages = variance_estimates(
            problem, list(methods), imputations, bootstraps, level, rngs
        )
    announce(messages)
    fields = ("estimate", "se", "lower", "upper", "df")
    table = pd.DataFrame(
        [[method, *(getattr(i, name)[0] for name in fields)] for method, i in intervals.items()],
        columns=["method", *fields],
    )
    return table.assign(variance=table["se"] ** 2)


def _weighted_sum(
    data: pd.DataFrame, text: str, weights: str | None, domain: str | None
) -> WeightedSum:
    """Check the arguments, and gather the imputation model's design and each person's weight."""
    refuse_stack(data, "the data frame", "This method makes its own: give the incomplete data.")
    formula = parse_formula(text)
    nodes = [formula.left, *formula.factors, *(parse(part) for part in (weights, domain) if part)]
    used = frozenset().union(*(node.names for node in nodes))
    if name := min(used - set(data.columns), default=None):
        raise InputError(f"there is no column '{name}'. {suggest(name, data.columns)}")
    table = table_from_frame(data[sorted(used)])[0]
    scope, snapshot = table_scope(table), table_snapshot(table)
    if formula.left.op != "name" or scope.columns[formula.response].is_text:
        raise InputError(f"the left side of '{text}' must be a numeric column, as it stands.")
    selection = [(snapshot, None)]
    x = learn_design(resolve_terms(formula, scope), scope, selection).matrix(selection)
    if not np.isfinite(x).all():
        raise InputError(f"the right side of '{text}' has blanks. Use gformula.infer() instead.")
    alpha = _complete(table, weights or "1") * (_complete(table, domain or "1") != 0)
    if not alpha.any() or (domain and not alpha.sum()):
        raise InputError("nobody is in the domain, or their weights sum to zero.")
    y = snapshot.array(formula.left)
    if np.isfinite(y).sum() <= 2 * len(x):
        raise InputError(f"{formula.response} is observed too rarely to fit '{text}'.")
    scale = 1.0 if weights and not domain else alpha.sum()
    return WeightedSum(x, np.nan_to_num(y), np.isnan(y), alpha / scale)


def _complete(table: Table, text: str) -> Array:
    """Evaluate an expression that must be known for everyone."""
    values = table_snapshot(table).array(table_scope(table).condition(text))
    if not np.isfinite(values).all():
        raise InputError(f"'{text}' is blank for some people, and must be known for all.")
    return values
