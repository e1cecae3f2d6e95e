"""Simulated processes whose counterfactual truths are known.

Each has a baseline covariate W, a marker L, a treatment A and an outcome Y. A use replaces
only the equations that make it hard.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.special import expit

Equation = Callable[[SimpleNamespace], np.ndarray]


@dataclass(frozen=True)
class Intervals:
    """In discrete time. An equation sees t, W, L, A, their lags (L1, A2, Y1) and sums (sum_L)."""

    times: int = 5
    baseline: Equation = lambda h: h.coin(0.5)
    first: Equation = lambda h: h.normal() + 0.3 * h.W
    marker: Equation = lambda h: 0.7 * h.L1 - 0.4 * h.A1 + 0.3 * h.W + 0.7 * h.normal()
    treated: Equation = lambda h: h.coin(expit(-1 + 0.8 * h.L + 1.5 * h.A1 - 0.3 * h.W))
    outcome: Equation = lambda h: h.coin(expit(-3 + 0.7 * h.L - 0.5 * h.A + 0.3 * h.W))
    survival: bool = True
    marker_follows_treatment: bool = False
    run_in: int = 0  # intervals of history before time 0
    measured: Equation | None = None  # R; the last value that was measured is S
    lost: Equation | None = None  # C, within the interval
    competing: Equation | None = None  # D
    leaves: Equation | None = None  # after the row's outcome: the rows just stop
    rules: tuple[Equation, ...] = (lambda h: 0.0, lambda h: 1.0)  # whose truths are asked for

    def _follow(self, size: int, rng: np.random.Generator, rule: int | None, start: int = 0):
        zero = np.zeros(size)
        h = SimpleNamespace(L=zero, A=zero, Y=zero, L1=zero, A1=zero, S=zero, sum_L=0, sum_A=0)
        h.normal, h.coin = lambda: rng.normal(size=size), lambda p: 1.0 * (rng.random(size) < p)
        h.rng, h.size, h.start = rng, size, start
        h.W = self.baseline(h)
        for h.t in range(-self.run_in, self.times):
            h.L2, h.A2, h.L1, h.A1, h.Y1 = h.L1, h.A1, h.L, h.A, h.Y
            marker = self.first if h.t == -self.run_in else self.marker
            if not self.marker_follows_treatment:
                h.L = marker(h)
            h.R = self.measured(h) if self.measured and h.t else zero + 1
            h.S = np.where(h.R == 1, h.L, h.S)
            is_natural = rule is None or h.t < start
            h.A = self.treated(h) if is_natural else zero + self.rules[rule](h)
            if self.marker_follows_treatment:
                h.L = marker(h)
            h.sum_L, h.sum_A = h.sum_L + h.L, h.sum_A + h.A
            h.C = self.lost(h) if self.lost and is_natural else zero
            h.D = self.competing(h) * (1 - h.C) if self.competing else zero
            h.Y = self.outcome(h) if h.t >= 0 else zero + np.nan
            yield h

    def cohort(self, size: int, rng: np.random.Generator) -> pd.DataFrame:
        rows, at_risk = [], np.ones(size, bool)
        further = {"R": self.measured, "C": self.lost, "D": self.competing}
        for h in self._follow(size, rng, None):
            ended = (h.C == 1) | (h.D == 1)
            columns = {"id": np.arange(size), "t": h.t, "W": h.W, "L": h.L, "A": h.A}
            columns |= {name: getattr(h, name) for name, given in further.items() if given}
            rows.append(pd.DataFrame(columns | {"Y": np.where(ended, np.nan, h.Y)})[at_risk])
            at_risk = at_risk & ~ended & ~(self.survival & (h.Y == 1))
            if self.leaves:
                at_risk = at_risk & (self.leaves(h) == 0)
        return pd.concat(rows).sort_values(["id", "t"], ignore_index=True)

    def truth(self, rule: int, size: int = 300_000) -> float:
        alive, happened = np.ones(size, bool), np.zeros(size, bool)
        for h in self._follow(size, np.random.default_rng(0), rule):
            alive &= h.D == 0
            happened |= alive & (h.Y == 1)
        return float(happened.mean() if self.survival else h.Y.mean())

    def truth_of_trials(
        self, rule: int, eligible: Equation, follow_up: int, size: int = 300_000
    ) -> float:
        """Among everyone who is under follow-up and eligible, at each start that leaves room."""
        outcomes = []
        for start in range(self.times - follow_up + 1):
            present, alive = np.ones((2, size), bool)
            happened = np.zeros(size, bool)
            for h in self._follow(size, np.random.default_rng(start), rule, start):
                if h.t < start:
                    present &= (h.C == 0) & (h.D == 0) & ~(self.survival & (h.Y == 1))
                    present &= self.leaves(h) == 0 if self.leaves else True
                    continue
                present &= eligible(h) if h.t == start else True
                alive &= h.D == 0
                happened |= alive & (h.Y == 1)
                if h.t == start + follow_up - 1:
                    outcomes.append((happened if self.survival else h.Y)[present])
                    break
        return float(np.concatenate(outcomes).mean())
