"""Analyses of the simulated processes in `studies.processes`, whose truths are known."""

import gformula as gf
from tests.helpers import value


def analysis_of(
    marker="L ~ lag(L) + lag(A) + W",
    treatment="A ~ L + lag(A) + W",
    outcome="Y ~ L + A + W",
    **changes,
):
    """Never against always treating, with the right models for `Intervals()`."""
    keys = {
        "id": "id",
        "time": "t",
        "variables": [
            *([gf.Normal(marker) if isinstance(marker, str) else marker] if marker else []),
            gf.Binary(treatment) if isinstance(treatment, str) else treatment,
        ],
        "outcome": gf.Survival(outcome) if isinstance(outcome, str) else outcome,
        "strategies": {"never": {"A": 0}, "always": {"A": 1}},
        "inference": {"bootstraps": 0, "imputations": 2, "seed": 1},
    }
    estimation = {"simulations": 30_000, **changes.pop("estimation", {})}
    return gf.Analysis(**keys | changes, estimation=estimation)


def never_and_always(result, estimator=None):
    measure = "mean" if "mean" in set(result.estimates["measure"]) else "risk"
    keys = {"estimator": estimator} if estimator else {}
    return [value(result, measure, strategy, **keys) for strategy in ("never", "always")]


def truths(process):
    return [process.truth(0), process.truth(1)]
