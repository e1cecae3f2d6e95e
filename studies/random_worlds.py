"""Cohorts and analyses drawn at random, each with its truth.

A world combines one choice from each line of CHOICES. Its analysis is the one that a careful user
would write, but for an occasional slip.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import gformula as gf
from studies.processes import Intervals

TIMES = 4
CHOICES = {
    "people": [600, 3000, 15_000],
    "layout": ["grid", "dated"],
    "rule": ["static", "dynamic"],
    "estimator": ["parametric", "parametric", "sequential", "ipw", "tmle"],
    "outcome": ["survival", "survival", "competing", "final", "repeated"],
    "marker": ["normal", "normal", "skewed", "zeros", "rounded", "binary", "count"],
    "baseline": ["binary", "normal", "skewed", "zeros"],
    "shape": ["line", "step", "curve"],
    "baseline_acts": ["directly", "through the marker"],
    "absorbing": [False, True],
    "treatment_formula": [True, True, False],
    "leaving": [False, True],
    "blanks": ["none", "marker", "marker", "baseline", "unmeasured"],
    "slip": ["none"] * 8 + ["lag(A)", "W", "t", "shape"],
}
# From this seed on, a world is a sequence of trials, or has a structural model, or both.
FIRST_OF_THESE_DESIGNS, FOLLOW_UP = 300, 2
DESIGNS = ["trials", "trials", "trials", "msm", "msm in trials"]


class Kind(NamedTuple):
    """Of a column: how it is drawn, and how it acts, as a function and as a term."""

    draw: Callable
    effect: Callable
    term: str
    cut: float = 0.5  # where it acts by a step, or a rule looks at it
    left_side: str = "L"
    family: str = "normal"


BASELINES = {
    "binary": Kind(lambda h: h.coin(0.5), lambda w: 1.5 * w - 0.75, "W"),
    "normal": Kind(lambda h: h.normal(), lambda w: 0.8 * w, "W"),
    "skewed": Kind(lambda h: np.exp(0.7 * h.normal()), lambda w: 0.6 * w - 0.8, "W"),
    "zeros": Kind(
        lambda h: h.coin(0.45) * h.rng.gamma(2, 10, h.size),
        lambda w: 1.5 * (w > 0) - 0.7,
        "I(W > 0)",
    ),
}
MARKERS = {  # each is drawn around a mean
    "normal": Kind(lambda h, m: m + 0.7 * h.normal(), lambda x: x, "L"),
    "skewed": Kind(lambda h, m: np.exp(m + 0.7 * h.normal()), np.log, "log(L)", 1.6, "log(L)"),
    "rounded": Kind(lambda h, m: np.round(2 * (m + 0.7 * h.normal())) / 2, lambda x: x, "L"),
    "zeros": Kind(
        lambda h, m: h.coin(expit(1.5 * m)) * np.exp(0.4 * m + 0.5 * h.normal()),
        lambda x: 2.0 * (x > 0) - 1,
        "I(L > 0)",
        family="zero_inflated_lognormal",
    ),
    "binary": Kind(lambda h, m: h.coin(expit(2 * m)), lambda x: 2 * x - 1, "L", family="binary"),
    "count": Kind(
        lambda h, m: 1.0 * h.rng.poisson(np.exp(0.5 + 0.7 * m)),
        lambda x: 1.5 * np.log1p(x) - 1.3,
        "log(L + 1)",
        cut=2,
        family="poisson",
    ),
}


class World:
    def __init__(self, seed: int, **chosen: object) -> None:
        """`chosen` overrides what the seed draws."""
        rng, self.seed = np.random.default_rng([seed, 1]), seed
        drawn = {name: options[rng.integers(len(options))] for name, options in CHOICES.items()}
        drawn["design"] = rng.choice(DESIGNS) if seed >= FIRST_OF_THESE_DESIGNS else "one time zero"
        vars(self).update(drawn | chosen)
        self.has_trials = "trials" in self.design
        if self.has_trials and self.outcome == "final":
            self.outcome = "repeated"
        if "msm" in self.design:
            self.estimator, self.rule = "msm", "static"
        if self.slip == "W":  # one formula lacks it, and another still shows that it matters
            self.baseline_acts, self.treatment_formula = "directly", True
        self.survival, self.repeated = (
            self.outcome in ("survival", "competing"),
            self.outcome == "repeated",
        )
        self.direct = self.baseline_acts == "directly"
        self.w, self.l = BASELINES[self.baseline], MARKERS[self.marker]

    @property
    def choices(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in (*CHOICES, "design")}

    def truth(self, rule: int, size: int) -> float:
        if not self.has_trials:
            return self.process.truth(rule, size)

        def eligible(h):
            return (h.sum_A == h.A) & (self.l.cut + 1 > h.L)

        return self.process.truth_of_trials(rule, eligible, FOLLOW_UP, size)

    @property
    def is_sound(self) -> bool:
        """Whether every formula is right. Those of the sequential regressions never quite are."""
        return (
            self.slip == "none" and self.estimator != "sequential" and self.blanks != "unmeasured"
        )

    def _marker_acts(self) -> tuple[Callable, str]:
        """On treatment and outcome, as a function and as terms."""
        effect, term, cut = self.l.effect, self.l.term, self.l.cut
        if self.shape == "line" or self.marker in ("binary", "zeros"):
            return effect, term
        if self.shape == "step":
            return lambda x: 2.0 * (x >= cut) - 0.6, f"I(L >= {cut})"
        return lambda x: 0.5 * effect(x) ** 2 - 0.5, f"{term} + I({term}^2)"

    @property
    def process(self) -> Intervals:
        acts, of_w, marker = self._marker_acts()[0], self.w.effect, self.l

        def treated(h):
            logit = -1 + 0.6 * acts(h.S) + 0.4 * of_w(h.W)
            if self.absorbing:
                return np.maximum(h.A1, h.coin(expit(logit - 0.3)))
            return h.coin(expit(logit + 2 * h.A1))

        def outcome(h):
            harm = 0.6 * acts(h.L) - 0.4 * h.A + 0.5 * self.direct * of_w(h.W)
            if self.survival:
                return h.coin(expit(-2.4 + harm - 0.25 * h.t))
            return harm + h.normal() + 0.6 * h.Y1 * self.repeated

        def rule(h):
            return 1.0 if self.rule == "static" else np.maximum(h.A1, marker.cut <= h.L)

        def leaves(h):
            return h.coin(expit(-2.2 + 0.7 * (h.Y if self.repeated else acts(h.L))))

        def competing(h):
            return h.coin(expit(-2.8 + 0.5 * of_w(h.W)))

        return Intervals(
            times=TIMES,
            survival=self.survival,
            baseline=self.w.draw,
            first=lambda h: marker.draw(h, 0.3 * of_w(h.W)),
            marker=lambda h: marker.draw(
                h, 0.6 * marker.effect(h.L1) - 0.5 * h.A1 + 0.2 + 0.4 * of_w(h.W)
            ),
            measured=(lambda h: h.coin(0.55)) if self.blanks == "unmeasured" else None,
            treated=treated,
            outcome=outcome,
            competing=competing if self.outcome == "competing" else None,
            leaves=leaves if self.leaving else None,
            rules=(lambda h: 0.0, rule),
        )

    def _formula(self, left_side: str, *wanted: str) -> str:
        relied_on = left_side == ("A" if self.estimator in ("ipw", "msm") else "Y")
        slipped = {"lag(A)": "lag(A)", "W": self.w.term * relied_on, "t": "t"}.get(self.slip)
        return f"{left_side} ~ {' + '.join(term for term in wanted if term and term != slipped)}"

    @property
    def _structural_formula(self) -> str:
        """It is flexible, though not saturated where treatment can stop."""
        history = "cumsum(A)" if self.absorbing else "(A + lag(A) + cumsum(A))"
        if self.outcome == "final":
            return f"Y ~ {history} + I(cumsum(A)^2)"
        return f"Y ~ {history} * factor({'trial_time' if self.has_trials else 't'})"

    @property
    def analysis(self) -> gf.Analysis:
        used, w, own = "L" if self.slip == "shape" else self._marker_acts()[1], self.w.term, self.l
        marker, treatment, keys = {"name": "L"}, {"name": "A"}, {}
        if self.treatment_formula or self.estimator in ("ipw", "tmle", "msm"):
            formula = self._formula("A", used, w, "" if self.absorbing else "lag(A)")
            treatment = {"formula": formula, "family": "binary"}
        if self.estimator == "parametric":
            formula = self._formula(own.left_side, f"lag({own.term})", "lag(A)", w)
            marker = {"formula": formula, "family": own.family}
        if self.outcome == "competing":
            keys["competing"] = {"formula": f"D ~ {w}"}
        if self.layout == "dated":
            events = {name: f"{name}_day" for name in ("Y" * self.survival + "D" * len(keys))}
            keys["visits"] = {
                **{"date": "day", "exit": "exit", "events": events, "after_entry": 0},
                **{"limits": [*range(0, 100 * TIMES + 1, 100)], "times": [*range(TIMES)]},
            }
        if self.has_trials:
            keys["trials"] = {"follow_up": FOLLOW_UP}
            keys["eligible"] = ["lag(ever(A)) == 0", f"L < {own.cut + 1}"]
        terms = (used, "A", w * self.direct, "t" * self.survival, "lag(Y)" * self.repeated)
        rule = 1 if self.rule == "static" else f"start_when(L >= {own.cut})"
        return gf.Analysis(
            id="id",
            time="t",
            variables=[marker, treatment | {"absorbing": self.absorbing}],
            outcome={
                "formula": self._formula("Y", *terms),
                "type": "survival" if self.survival else "continuous",
                "repeated": self.repeated,
                "msm_formula": self._structural_formula if self.estimator == "msm" else None,
            },
            strategies={"never": {"A": 0}, "treated": {"A": rule}},
            estimation={"estimator": self.estimator, "reference": "never"},
            inference={"bootstraps": 0, "imputations": 3, "seed": self.seed},
            **keys,
        )

    def data(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Complete, and with its blanks."""
        rng = np.random.default_rng([self.seed, 2])
        complete = self.process.cohort(self.people, rng)
        if self.outcome == "final":
            complete["Y"] = complete["Y"].where(complete["t"] == TIMES - 1)
        blank = np.zeros(len(complete), dtype=bool)
        if self.blanks == "baseline":
            blank = (rng.random(self.people) < 0.3)[complete["id"]]
        elif self.blanks == "marker":
            before = complete.groupby("id")["A"].shift(fill_value=0)
            blank = rng.random(len(complete)) < expit(-0.6 - 0.5 * before)
        elif self.blanks == "unmeasured":
            blank = complete["R"] == 0
        column = "W" if self.blanks == "baseline" else "L"
        both = complete, complete.assign(**{column: complete[column].mask(blank)})
        return both if self.layout == "grid" else tuple(map(self._as_visits, both))

    def _as_visits(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Each interval lasts 100 days. Its visit comes up to 30 days before it."""
        rng = np.random.default_rng([self.seed, 3])
        start = 100 * rows["t"]
        visits = rows[["id", "W", "L", "A"]].assign(
            day=start - rng.integers(0, 30, len(rows)) * (rows["t"] > 0)
        )
        within, ends = start + rng.integers(1, 70, len(rows)), start + 100
        for event in ("Y", "D") if self.survival else ():
            if event in rows:
                visits[f"{event}_day"] = (
                    within.where(rows[event] == 1).groupby(rows["id"]).transform("max")
                )
                ends = ends.mask(rows[event] == 1, within)
        visits["exit"] = ends.groupby(rows["id"]).transform("max")
        if self.survival:
            return visits
        scores = visits[["id", "exit"]].assign(day=within, Y=rows["Y"]).dropna()
        return pd.concat([visits, scores]).sort_values(["id", "day"], ignore_index=True)
