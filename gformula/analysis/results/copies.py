"""Completed copies of the data, stacked for other software."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from gformula.errors import InputError
from gformula.inference.job import BOOTSTRAP_FIRST, DataSets
from gformula.numerics.streams import stream
from gformula.spec.settings import Inference


def stack_copies(
    data_sets: DataSets, to_frame: Callable[[Any], pd.DataFrame], imputations: int, bootstraps: int
) -> pd.DataFrame:
    """Stack the completed data sets that a run with this seed analyses, numbered as mice does."""
    Inference(imputations=imputations, bootstraps=bootstraps)
    if data_sets.imputer is None:
        raise InputError("nothing is missing, so there is nothing to impute.")
    copies = (
        {}
        if bootstraps
        else {(0, 0): data_sets.data}
        | {(0, m + 1): data_sets.imputed(m) for m in range(imputations)}
    )
    for sample in range(bootstraps):
        imputing = data_sets.imputing(sample)
        for m in range(imputations):
            copies[sample + 1, m + 1] = imputing(stream(data_sets.seed, BOOTSTRAP_FIRST, sample, m))
    frames = {key: to_frame(copy).reset_index(drop=True) for key, copy in copies.items()}
    stacked = pd.concat(frames, names=[".boot", ".imp", ".id"]).reset_index()
    stacked[".id"] += 1
    return stacked if bootstraps else stacked.drop(columns=".boot")
