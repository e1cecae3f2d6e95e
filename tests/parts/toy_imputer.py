"""An imputer in one file: every blank gets its column's median at that time."""

from dataclasses import replace

import numpy as np

from gformula.imputation.cohort.base import CohortImputer


class Median(CohortImputer):
    name = "median"

    def prepare(self, data, log=None):
        def filled(block):
            return np.where(np.isnan(block), np.nanmedian(block, axis=1, keepdims=True), block)

        blocks = tuple(map(filled, data.by_time))
        return lambda rng: replace(data, by_time=blocks, baseline=filled(data.baseline))

    @classmethod
    def describe(cls, paragraph):
        return "each column's median"
