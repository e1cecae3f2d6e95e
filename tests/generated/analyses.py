"""A valid analysis for each seed, across layouts, families, estimators and imputers.

A new feature joins it as one more choice here, or in `cohorts`.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

import gformula as gf
from gformula.models.families import FAMILIES
from tests.generated.cohorts import Shape, laid_out, long_cohort

LAYOUTS = ["long", "shuffled", "wide", "one_row", "history", "late_entry", "visits", "start_stop"]
TIME_TERMS = ["t", "factor(t)", "factor(t) * sex", "cut(t, [0, 1])", "t + I(t^2)", "1", "ns(t, 1)"]
LEVEL_TERMS = ["L", "L", "ns(L, 2)", "rcs(L, 3)", "s(L, k = 4)", "cut(L, [0])", "L * sex"]
HISTORY_TERMS = ["lag(L)", "lag(L) + lag(L, 2)", "cut(lag(L), [-0.5, 0.5])", "lag(cumavg(L))"]
RECORDINGS = ["rounded", "limited", "piled"]
WEIGHTED = ["ipw", "tmle"]
LARGE, SUBSAMPLE = 2600, 1800  # people, so that a subsample has the events that it needs
TARGET, TARGET_AGE = 30, 58


class Chooser:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def one(self, options):
        return list(options)[self.rng.integers(len(options))]

    def some(self, options, share):
        return [option for option in options if self.maybe(share)]

    def maybe(self, share):
        return bool(self.rng.random() < share)


def generated(seed, folder):
    """An analysis and its data. Any target is saved in the folder."""
    choose, of_population = Chooser(seed), Chooser([seed, 2])
    shape, is_large = _shape(choose), of_population.maybe(0.1)
    cohort = long_cohort(choose.rng, shape, LARGE if is_large else 700)
    data, layout = laid_out(choose.rng, cohort, shape)
    estimators = _estimators(choose, shape)
    keys = layout | _models(choose, shape) | {"strategies": _strategies(choose, shape, estimators)}
    keys |= dict(choose.some([("weights", "weight"), ("cluster", "site")], 0.15))
    if choose.maybe(0.15):
        keys["eligible"] = ["site < 45"]
    analysis = gf.Analysis(
        **keys,
        estimation=_estimation(choose, shape, estimators),
        imputation=_imputation(choose, shape),
        inference=_inference(choose, shape, estimators),
    )
    analysis, data = _with_recording(choose, shape, analysis, data)
    if analysis.visits and choose.maybe(0.5):
        analysis = _with_records(choose, analysis, data)
    if choose.maybe(0.2):
        rule = {"min_count": choose.one([5, 11, 40]), "round_counts": choose.one([None, 5])}
        analysis = analysis.replace(report=rule)
    if choose.maybe(0.15):
        analysis = _with_sweep(analysis)
    if (
        analysis.estimation.subgroups
        and choose.maybe(0.3)
        and "rubin" not in analysis.inference.methods
    ):
        analysis = analysis.replace(estimation={"by_subgroup": True})
    # From a generator of their own, so that a seed's other choices stay as they were.
    choose = Chooser([seed, 1])
    if _can_have_trials(shape) and choose.maybe(0.5):
        analysis = _with_trials(choose, shape, analysis)
    if shape.treatment != "dose" and shape.layout != "late_entry" and choose.maybe(0.25):
        analysis = _with_structural_model(shape, analysis)
    if {*WEIGHTED, "msm"} & set(analysis.estimation.estimator) and choose.maybe(0.25):
        analysis = analysis.replace(estimation={"truncate": [1, 99]})
    if is_large:
        analysis = analysis.replace(inference={"subsample": SUBSAMPLE, "bootstraps": 3})
    if _can_have_a_target(analysis) and of_population.maybe(0.5):
        analysis = _with_target(of_population, shape, analysis, folder)
    return analysis, data


def sound(seed, folder):
    """One whose formulas hold the true terms, its data, and the true outcome if untreated."""
    choose = Chooser([seed, 3])
    shape, has_target, has_subsample = _shape(choose), seed % 2, seed % 4 > 1
    # A larger cohort has a smaller share in each subsample, and shows its scaling better.
    cohort = long_cohort(choose.rng, shape, 3 * LARGE if has_subsample else 1000)
    data, layout = laid_out(choose.rng, cohort, shape)
    past = " + lag(L) + lag(A)" if shape.times > 1 else ""
    models = _models(choose, shape)
    level, other, treatment = models["variables"]
    models["variables"] = [
        level.replace(formula=f"L ~ age + sex{past}"),
        other.replace(formula="M ~ L"),
        treatment.replace(formula=f"A ~ L{past}"),
    ]
    models["outcome"] = models["outcome"].replace(formula="Y ~ A + L + M + age + sex", select=None)
    estimator = choose.one(["parametric", "sequential"])
    analysis = gf.Analysis(
        **layout | models | dict(choose.some([("weights", "weight")], 0.3)),
        strategies={"none": {"A": 0}, "other": {"A": 1}},
        estimation={"estimator": estimator, "simulations": 5000, "bootstrap_simulations": 2000},
        imputation={"method": "emb"},
        inference={"bootstraps": 30, "seed": 1, "subsample": SUBSAMPLE if has_subsample else None},
    )
    if _can_have_trials(shape) and choose.maybe(0.5):
        analysis = _with_trials(choose, shape, analysis)
    if has_target:
        analysis = _with_target(choose, shape, analysis, folder)
    return analysis, data, _truth(choose.rng, shape, analysis)


def _truth(rng, shape, analysis):
    """Treatment is withheld from each start in turn, in a large cohort of the process itself."""
    first = int(shape.layout == "history")
    length = 2 if analysis.trials else shape.times - first
    outcomes = []
    for start in range(first, shape.times - length + 1):
        rows = long_cohort(
            rng,
            replace(shape, incomplete=()),
            size=50_000,
            age=TARGET_AGE if analysis.target_file else 50,
            untreated_from=start,
            removes_competing=bool(analysis.competing and analysis.competing.effect == "direct"),
        )
        treated, now = rows[rows["A"] > 0], rows[rows["t"] == start]
        failing = {
            "L > -1": now["id"][now["L"] <= -1],
            "lag(A) == 0": treated["id"][treated["t"] == start - 1],
            "lag(ever(A)) == 0": treated["id"],
        }
        members = np.setdiff1d(now["id"], [i for text in analysis.eligible for i in failing[text]])
        if shape.layout == "late_entry" and start < 2 and not analysis.target_file:
            members = members[members % 4 > 0]  # the others have no past yet
        followed = rows[rows["id"].isin(members) & (rows["t"] < start + length)]
        outcomes.append(followed.drop_duplicates("id", keep="last")["Y"].fillna(0))
    return pd.concat(outcomes).mean()


def _can_have_a_target(analysis):
    settings = analysis.estimation
    return set(settings.estimator) <= {"parametric", *([] if settings.means else ["sequential"])}


def _with_target(choose, shape, analysis, folder):
    """It is of older people, who were there at time zero."""
    rows = long_cohort(choose.rng, replace(shape, incomplete=()), TARGET, TARGET_AGE)
    rows = rows[rows.groupby("id")["t"].transform("max") >= (shape.layout == "history")]
    rows.assign(R=choose.rng.integers(2, size=TARGET)[rows["id"]]).to_csv(folder / "target.csv")
    return analysis.replace(target_file=folder / "target.csv")


def _can_have_trials(shape):
    is_measured_once = shape.outcome != "survival" and not shape.repeated
    return shape.times > 1 and shape.treatment != "fixed" and not is_measured_once


def _with_trials(choose, shape, analysis):
    limits = analysis.visits.limits if analysis.visits and not analysis.visits.times else (0, 1, 2)
    conditions = choose.some(["L > -1"], 0.7)
    if shape.treatment in ("switching", "absorbing"):
        conditions.append("lag(A) == 0" if shape.layout == "late_entry" else "lag(ever(A)) == 0")
    rule = analysis.strategies["other"]["A"]
    if str(rule).startswith("where(t =="):
        rule = "where(trial_time == 0, 1, A)"
    return analysis.replace(
        trials={"follow_up": limits[2] - limits[0]},
        eligible=[*analysis.eligible, *conditions],
        strategies=analysis.strategies | {"other": {"A": rule}},
    )


def _with_structural_model(shape, analysis):
    terms = ["factor(A)" if shape.treatment == "levels" else "A", "baseline(L)"]
    terms += [
        f"A * I({text})" if " " in text else f"A * {text}" for text in analysis.estimation.subgroups
    ]
    if shape.times > 1 and (shape.outcome == "survival" or shape.repeated):
        terms.append("trial_time" if analysis.trials else "t")
    return analysis.replace(
        outcome={"msm_formula": f"Y ~ {' + '.join(terms)}"},
        strategies={"none": {"A": 0}, "other": {"A": 1}},
        sweep={},
        estimation={"estimator": [*analysis.estimation.estimator, "msm"], "means": ()},
    )


def _with_sweep(analysis):
    is_for_good = analysis.variables[-1].absorbing and analysis.time
    rule = "start_when(L > {cut})" if is_for_good else "where(L > {cut}, 1, 0)"
    strategies = analysis.strategies | {"from {cut}": {"A": rule}}
    return analysis.replace(strategies=strategies, sweep={"cut": [-0.5, 0.5]})


def _with_records(choose, analysis, data):
    """A covariate from a dated table, at time zero or over time."""
    table = pd.DataFrame({"id": choose.rng.choice(data["id"].unique(), 3000)})
    table["day"] = choose.rng.uniform(-3, 1, 3000) * analysis.visits.limits[-1]
    table["value"] = choose.rng.normal(size=3000)
    keys = choose.one(
        [
            {"take": "count", "within_days": 60},
            {"take": "supply", "days": 30},
            {"take": "last", "value": "value"},
        ]
    )
    family = "binary" if keys["take"] == "supply" else "normal"
    listed = choose.some([gf.Variable("R ~ lag(R)", family=family)], 0.5)
    return analysis.replace(
        records={"R": {"file": table, "date": "day", **keys}},
        variables=[*listed, *analysis.variables],
        outcome={"formula": f"{analysis.outcome.formula} + R"},
    )


def _with_recording(choose, shape, analysis, data):
    """L may be rounded or cut off, and the outcome of those who were lost may get a delta."""
    columns, way = list(data.filter(regex=r"^L(_\d)?$")), choose.one(["as is"] * 3 + RECORDINGS)
    data, level = data.copy(), data[columns]
    if way == "rounded":
        data[columns] = (2 * level).round() / 2
    elif way == "limited" and analysis.imputation.method == "joint":
        data[columns] = level.astype(object).mask(level < -1, "<-1").mask(level > 2, "> 2")
        analysis = analysis.replace(detection_limits="L")
    elif way == "piled":
        data["age"] = data["age"].clip(lower=45)
    if shape.outcome != "survival" and shape.censoring != "none" and choose.maybe(0.3):
        analysis = analysis.replace(sensitivity={"variable": "Y", "deltas": [1]})
    return analysis, data


def _shape(choose):
    layout = choose.one(LAYOUTS)
    is_dated, once = layout in ("visits", "start_stop"), layout == "one_row"
    outcome = "survival" if is_dated else choose.one(["survival", "binary", "continuous"])
    treatment = choose.one(["switching", "absorbing", "fixed", "levels", "dose"])
    may_lack = ["L", "M", "age", "region"]
    if outcome != "survival":
        may_lack.append("Y")
    if treatment in ("switching", "absorbing") and not is_dated:
        may_lack.append("A")
    return Shape(
        layout=layout,
        times=1 if once else choose.one([3, 4]),
        outcome=outcome,
        repeated=outcome != "survival" and not once and choose.maybe(0.5),
        family=choose.one(FAMILIES),
        treatment=treatment,
        competing=choose.maybe(0.3),
        censoring=choose.one(["none", "column", "none" if once else "silent"]),
        incomplete=tuple(choose.some(may_lack, 0.4)) if choose.maybe(0.75) else (),
    )


def _estimators(choose, shape):
    can_weigh = shape.treatment != "dose" and shape.layout != "late_entry"
    possible = ["parametric", "sequential", *(WEIGHTED if can_weigh else [])]
    return choose.some(possible, 0.4) or [choose.one(possible)]


def _models(choose, shape):
    over_time = shape.times > 1
    # Nothing since the first time is known of a late entrant.
    history = HISTORY_TERMS[:-1] if shape.layout == "late_entry" else HISTORY_TERMS

    def formula(left, *terms, past=()):
        # A spline of time needs a model that is fitted at several times.
        measured_once = left == "Y" and shape.outcome != "survival" and not shape.repeated
        clocks = TIME_TERMS[:-1] if measured_once or shape.layout == "history" else TIME_TERMS
        later = [choose.one(clocks), *past] if over_time else []
        return f"{left} ~ {' + '.join([*terms, *later, *choose.some(['age', 'region'], 0.5)]) or 1}"

    treatment = "factor(A)" if shape.treatment == "levels" else "A"
    family = {"levels": choose.one(["categorical", "ordinal"]), "dose": "normal"}
    variables = [
        gf.Normal(formula("L", "sex", past=[choose.one(history), "lag(A)"])),
        gf.Variable(
            formula("M", choose.one(LEVEL_TERMS), past=choose.some(["lag(M)"], 0.5)),
            family=shape.family,
            bounds=[0, np.inf] if shape.family == "truncated_normal" else None,
        ),
        gf.Variable(
            formula("A", choose.one(LEVEL_TERMS), "M", past=choose.some(["lag(A)"], 0.7)),
            family=family.get(shape.treatment, "binary"),
            absorbing=shape.treatment == "absorbing",
        ),
    ]
    past = choose.some(["lag(A)", "lag(Y)"] if shape.repeated else ["lag(A)"], 0.4)
    effect = choose.one([treatment, f"{treatment} * L"])
    keys = {
        "variables": variables,
        "outcome": gf.Outcome(
            formula("Y", effect, choose.one(LEVEL_TERMS), "M", past=past),
            type=shape.outcome,
            repeated=shape.repeated,
            select="aic" if choose.maybe(0.1) else None,
        ),
    }
    if shape.competing:
        effect = choose.one(["total", "direct"]) if shape.outcome == "survival" else "direct"
        keys["competing"] = gf.Competing(formula("D", "L", treatment), effect=effect)
    if shape.censoring == "column":
        keys["censoring"] = choose.one([gf.Censoring(formula("C", "L")), gf.Censoring(name="C")])
    return keys


def _strategies(choose, shape, estimators):
    rules = [1, "where(L > 0, 1, 0)"]
    if shape.treatment == "dose":
        rules += ["A + 0.5", "max(A, 1)"]
    elif shape.treatment == "levels":
        rules += [2, "max(A, 1)"]
    elif shape.treatment == "absorbing" and shape.times > 1:
        rules = [1, "start_when(L > 0)"]
        if shape.layout != "late_entry" or estimators == ["parametric"]:
            rules.append("start_when(L > 0, grace = 1)")
    else:
        rules += ["bernoulli(0.5)", "where(L > 1, 1, A)"]
    if shape.treatment in ("switching", "absorbing") and shape.times > 1:
        rules.append(f"where(t == {int(shape.layout == 'history')}, 1, A)")
    return {"none": {"A": 0}, "other": {"A": choose.one(rules)}}


def _estimation(choose, shape, estimators):
    keys = {"estimator": estimators, "simulations": 1, "bootstrap_simulations": 1}
    if choose.maybe(0.2):
        keys["subgroups"] = [choose.one(["sex", "region", "age > 50"])]
    if shape.outcome == "survival" and shape.times > 1:
        keys["measures"] = choose.some(["rmst", "nnt", "hazard_ratio"], 0.2)
    if "tmle" not in estimators and choose.maybe(0.15):
        keys["means"] = ["L"]
    can_stratify = shape.treatment != "dose" and shape.layout != "late_entry"
    if "sequential" in estimators and can_stratify and choose.maybe(0.15):
        keys["stratified"] = True
    return keys


def _imputation(choose, shape):
    method = choose.one(["joint", "joint", "emb", "chained"])
    keys = {"method": method} | ({"iterations": 2} if method == "chained" else {})
    if "L" in shape.incomplete and choose.maybe(0.1):
        keys["delta"] = {"L": 0.5}
    return keys


def _inference(choose, shape, estimators):
    methods = ["von_hippel", "von_hippel", "mi_boot", "boot_mi"]
    if "tmle" in estimators:
        methods.append("rubin")
    bootstraps = choose.one([0, 3])
    return {"methods": [choose.one(methods)], "bootstraps": bootstraps, "imputations": 2, "seed": 1}
