"""From replicates to a table of intervals, with their Monte Carlo errors and any advice."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtr

from gformula.errors import InputError, listing
from gformula.inference.intervals import (
    INTERVALS,
    DescribedMethod,
    Interval,
    IntervalMethod,
    point_estimate,
)
from gformula.inference.replicates import Replicates, succeeded
from gformula.messages import Message, message
from gformula.numerics.arrays import Array
from gformula.prose import joined

JACKKNIFE_GROUPS = 10
TOLERABLE_ERROR = 0.1  # of the standard error for an estimate; of the width for a limit
COLUMNS = [
    *("estimate", "se", "lower", "upper", "df", "p_value", "fmi"),
    *("mc_error", "mc_error_lower", "mc_error_upper"),
]


def summarise(
    replicates: Replicates,
    methods: Sequence[IntervalMethod],
    level: float,
    ratios: Array,
    limits: Array | None = None,
    names_undefined: bool = True,
) -> tuple[pd.DataFrame, list[Message]]:
    """Tabulate each method's interval for each quantity, and give any advice on them.

    `limits` holds each quantity's least and greatest value. A caller that has better words for
    undefined quantities turns off `names_undefined`.
    """
    working = replicates.logged(ratios)
    parts: list[dict[str, Array]] = []
    advice: dict[Message, list[str]] = defaultdict(list)  # the methods that each piece is for
    needs: dict[str, list[_Need]] = defaultdict(list)
    undefined = np.zeros(len(replicates.names), dtype=bool)
    for method in methods:
        _require_replicates(method, replicates)
        with np.errstate(all="ignore"):
            interval = method.compute(working, level)
            columns = _columns(interval, len(replicates.names))
            errors = _monte_carlo_errors(method, working, level)
            for piece in _advice(method, interval, replicates):
                advice[piece].append(method.name)
            for need in _needs(method, columns, errors):
                needs[need.setting].append(need)
            undefined |= np.isnan(
                columns["estimate"]
                if method.name == "none"
                else columns["upper"] - columns["lower"]
            )
            if succeeded(working.imputed).any():  # though some bootstrap sample may lack it
                known = np.where(np.isfinite(point := point_estimate(working)), point, np.nan)
                np.copyto(columns["estimate"], known, where=np.isnan(columns["estimate"]))
            for name, error in zip(("estimate", "lower", "upper"), np.hypot(*errors), strict=True):
                columns[name] = np.where(ratios, np.exp(columns[name]), columns[name])
                key = "mc_error" if name == "estimate" else f"mc_error_{name}"
                columns[key] = np.where(ratios, columns[name] * error, error)
                if limits is not None and name != "estimate":
                    columns[name] = np.clip(columns[name], *limits.T)
        parts.append(columns)
    table = {
        "quantity": list(replicates.names) * len(methods),
        "method": np.repeat([method.name for method in methods], len(replicates.names)),
        **{name: np.concatenate([part[name] for part in parts]) for name in COLUMNS},
    }
    messages = [replace(piece, text=f"{joined(names)}: {piece}") for piece, names in advice.items()]
    messages += [_more_replicates(of_setting) for of_setting in needs.values()]
    if names_undefined and undefined.any():
        messages.append(
            message(
                "undefined_estimate",
                f"There is no interval for {listing(np.array(replicates.names)[undefined], 3)}. "
                "In the data or in some replicates the value is undefined, as is a ratio that is "
                "not positive.",
            )
        )
    return pd.DataFrame(table), messages


def derived_table(
    labels: pd.DataFrame,
    replicates: Replicates,
    methods: Sequence[IntervalMethod],
    level: float,
    ratios: Array | bool = False,
    limits: Array | None = None,
) -> pd.DataFrame:
    """Give the labelled intervals of quantities that have no variances of their own.

    Such are the differences between two estimates, for which Rubin's rules would need a
    covariance. There is a row for each of the other methods and each row of `labels`.
    """
    methods = without_variances(methods)
    ratios = np.broadcast_to(ratios, len(labels))
    intervals, _ = summarise(replace(replicates, variances=None), methods, level, ratios, limits)
    return pd.concat([pd.concat([labels] * len(methods), ignore_index=True), intervals], axis=1)


def without_variances(methods: Sequence[IntervalMethod]) -> list[IntervalMethod]:
    """Keep the methods that need no variances, or else give the estimates alone."""
    return [method for method in methods if method.name != "rubin"] or [INTERVALS["none"]]


def _require_replicates(method: IntervalMethod, replicates: Replicates) -> None:
    needed = getattr(replicates, method.order)
    if not succeeded(needed).any() or (
        method.order != "bootstrap_first" and not len(replicates.imputed)
    ):
        raise InputError(
            f"{method.name} needs replicates of the order '{method.order}' and estimates from the "
            "imputed original data, and some are absent. Choose another method."
        )
    if method.order == "bootstrap_first" and needed.shape[1] < method.least_imputations:
        raise InputError(
            f"{method.name} needs at least {method.least_imputations} imputations of each "
            "bootstrap sample. With one, use boot_mi_t."
        )
    if method.name == "rubin" and replicates.variances is None:
        raise InputError("rubin needs the estimator's own variances. Supply them, or use mi_boot.")


def _columns(interval: Interval, count: int) -> dict[str, Array]:
    columns = {}
    for name in ("estimate", "se", "lower", "upper", "df", "fmi"):
        values = getattr(interval, name)
        columns[name] = np.full(count, np.nan if values is None else values, dtype=np.float64)
    undefined = ~np.isfinite(columns["estimate"])
    for name in ("estimate", "lower", "upper"):
        columns[name][undefined | ~np.isfinite(columns[name])] = np.nan
    statistic = np.abs(columns["estimate"] / columns["se"])
    columns["p_value"] = 2 * stdtr(np.minimum(columns["df"], 1e15), -statistic)
    return columns


def _monte_carlo_errors(method: IntervalMethod, replicates: Replicates, level: float) -> Array:
    """Estimate the errors of the estimate and limits that are due to the imputations, and to the
    bootstrap samples.

    The jackknife leaves out groups of whichever replicates were drawn independently.
    """

    def jackknife(count: int, without: Callable[[Array], Replicates]) -> Array:
        groups = min(count, JACKKNIFE_GROUPS)
        partial = []
        for group in range(groups):
            interval = method.compute(without(np.arange(count) % groups != group), level)
            partial.append([interval.estimate, interval.lower, interval.upper])
        spread: Array = np.sqrt((groups - 1) * np.var(np.array(partial, dtype=float), axis=0))
        return spread

    def with_imputations(kept: Array) -> Replicates:
        first, variances = replicates.impute_first, replicates.variances
        return replace(
            replicates,
            imputed=replicates.imputed[kept],
            impute_first=first[kept] if method.order == "impute_first" else first,
            variances=None if variances is None else variances[kept],
        )

    def with_samples(kept: Array) -> Replicates:
        return replace(replicates, bootstrap_first=replicates.bootstrap_first[kept])

    errors = np.zeros((2, 3, len(replicates.names)))
    imputations, samples = len(replicates.imputed), len(replicates.bootstrap_first)
    try:
        if imputations > 1 and method.name != "von_hippel":
            errors[0] = jackknife(imputations, with_imputations)
        elif imputations == 1 and method.name != "bootstrap":
            errors[0] = np.nan
        if method.order == "bootstrap_first":
            errors[1] = jackknife(samples, with_samples) if samples > 2 else np.nan
    except (IndexError, ValueError):  # too few replicates are left to leave some out
        errors[:] = np.nan
    return errors


def _advice(
    method: IntervalMethod, interval: Interval, replicates: Replicates
) -> Iterator[Message]:
    if interval.warning:
        code = method.warns_of if isinstance(method, DescribedMethod) else "interval_method"
        yield message(code, interval.warning, about=method.name)
    imputations = len(replicates.imputed)
    if method.order != "bootstrap_first" and method.name != "none" and 1 < imputations < 5:
        yield message(
            "few_imputations",
            f"{imputations} imputations cannot measure how much imputations vary. Use 10 or more.",
        )


class _Need(NamedTuple):
    """A method's Monte Carlo error is too large."""

    share: float
    method: str
    setting: str  # the one to raise


def _needs(method: IntervalMethod, columns: dict[str, Array], errors: Array) -> Iterator[_Need]:
    def typical(shares: Array) -> float:
        finite = shares[np.isfinite(shares)]
        return float(np.median(finite)) if len(finite) else 0.0

    # Twice the tolerance here, as the usual 10 imputations reach it when little is missing.
    if (share := typical(errors[0, 0] / columns["se"])) > 2 * TOLERABLE_ERROR:
        yield _Need(share, method.name, "imputations")
    width = columns["upper"] - columns["lower"]
    if (share := typical(errors[1, 1:].max(axis=0) / width)) > TOLERABLE_ERROR:
        yield _Need(share, method.name, "bootstraps")


def _more_replicates(needs: list[_Need]) -> Message:
    """Advise how many more replicates to take: enough for the neediest of these methods."""
    methods, (share, _, setting) = joined([need.method for need in needs]), max(needs)
    if setting == "imputations":
        return message(
            "few_imputations",
            f"{methods}: the estimates would move by about {share:.0%} of a standard error with "
            f"another seed. Use about {(share / TOLERABLE_ERROR) ** 2:.0f} times as many "
            "imputations.",
            about=setting,
        )
    return message(
        "few_bootstraps",
        f"{methods}: the limits would move by about {share:.0%} of the interval's width with "
        f"another seed. Use about {(2 * share / TOLERABLE_ERROR) ** 2:.0f} times as many "
        "bootstraps.",
        about=setting,
    )
