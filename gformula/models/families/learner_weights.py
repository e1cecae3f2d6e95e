"""How a learner is given its rows' weights. One that ignored them would give wrong numbers."""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from gformula.errors import FitError
from gformula.numerics.arrays import Array

WEIGHT = "sample_weight"


def weighted_fit(model: Any, weights_are_whole: bool) -> Callable[[Array, Array, Array], object]:
    """Return a function that fits the model in place, to rows, responses and weights.

    It passes the weights on if it can, and otherwise repeats rows or refuses the learner.
    """
    step, last = model.steps[-1] if hasattr(model, "steps") else ("", model)
    if _names_weight(last.fit) and not _combines_pipelines(last):
        key = f"{step}__{WEIGHT}" if step else WEIGHT
        return lambda x, y, weights: model.fit(x, y, **{key: weights})
    if weights_are_whole:
        return partial(_fit_to_repeated_rows, model)
    for part in _parts(model):
        if hasattr(part, "predict") and not (_names_weight(part.fit) or _passes_weights_on(part)):
            raise FitError(
                f"its learner must take {WEIGHT}, as the weights here are fractions, and the fit() "
                f"of {type(part).__name__} has no such argument. Use another learner in its place"
            )
    return partial(_fit_by_routing, model)


def _names_weight(method: Any) -> bool:
    """Return whether a method has a parameter for the weights."""
    return WEIGHT in inspect.signature(method).parameters


def _combines_pipelines(model: Any) -> bool:
    """Return whether the model is a stack or a vote with a pipeline among its parts.

    Before scikit-learn 1.7, those name the weights but cannot pass them to a pipeline.
    """
    return hasattr(model, "named_estimators") and any(hasattr(p, "steps") for p in _parts(model))


def _parts(model: Any) -> Iterator[Any]:
    """Yield the model and the learners within it, at any depth."""
    yield model
    within = model.get_params().values() if hasattr(model, "get_params") else ()
    yield from (part for part in within if hasattr(part, "fit") and not isinstance(part, type))


def _passes_weights_on(model: Any) -> bool:
    """Return whether the model hands weights to its parts.

    scikit-learn's stacks, votes, searches and pipelines do. Another `**params` may not.
    """
    kinds = [parameter.kind for parameter in inspect.signature(model.fit).parameters.values()]
    return (
        inspect.Parameter.VAR_KEYWORD in kinds
        and getattr(model.fit, "__module__", "").startswith("sklearn.")
        and len(list(_parts(model))) > 1
    )


def _fit_to_repeated_rows(model: Any, x: Array, y: Array, weights: Array) -> None:
    repeats = np.round(weights).astype(np.intp)
    model.fit(np.repeat(x, repeats, axis=0), np.repeat(y, repeats))


def _fit_by_routing(model: Any, x: Array, y: Array, weights: Array) -> None:
    """Fit with scikit-learn's metadata routing.

    Only that takes weights to an inner pipeline and to a search's scores.
    """
    from sklearn import config_context

    with config_context(enable_metadata_routing=True):
        for part in list(_parts(model)):
            _ask_for_weights(part)
        model.fit(x, y, **{WEIGHT: weights})


def _ask_for_weights(part: Any) -> None:
    """Have one learner, and its scorers, request the weights."""
    from sklearn.metrics import get_scorer

    for method in ("fit", "score"):
        request = getattr(part, f"set_{method}_request", None)
        if request and _names_weight(request):
            request(**{WEIGHT: True})
    if scoring := getattr(part, "scoring", None):
        several = isinstance(scoring, list | tuple | dict)
        listed = scoring if several else [scoring]
        named = listed if isinstance(listed, dict) else {str(one): one for one in listed}
        scorers = {name: get_scorer(scorer) for name, scorer in named.items()}
        for scorer in scorers.values():
            scorer.set_score_request(**{WEIGHT: True})
        part.scoring = scorers if several else scorers[str(scoring)]
