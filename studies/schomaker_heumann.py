"""Table 1 and figure 1 of Schomaker and Heumann (2018), with von Hippel's interval added."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

import gformula as gf
from studies import growth
from studies.runner import FIVE, Published, Run, Scenario, with_fewer_imputations

SIZE = 1000
FIGURE_1_IMPUTATIONS = (1, 2, 3, 5, 20)
THEIR_METHODS = ["mi_boot_pooled", "mi_boot", "boot_mi_pooled", "boot_mi", "rubin"]
SIX = ["x1", "x2", "x3", "x4", "x5", "x6"]

# Per quantity: coverage in percent, then median width, in the order of THEIR_METHODS.
TABLE_1 = {
    ("setting_1", "x1"): ((93, 95, 97, 94, 95), (0.30, 0.31, 0.35, 0.30, 0.31)),
    ("setting_2_low", "x1"): ((95, 95, 96, 94, 95), (0.33, 0.34, 0.36, 0.33, 0.34)),
    ("setting_2_low", "x2"): ((95, 95, 95, 94, 95), (0.33, 0.34, 0.35, 0.33, 0.34)),
    ("setting_2_low", "x3"): ((94, 95, 96, 94, 95), (0.33, 0.34, 0.35, 0.33, 0.34)),
    ("setting_2_low", "x4"): ((94, 94, 95, 94, 95), (0.60, 0.61, 0.64, 0.60, 0.61)),
    ("setting_2_low", "x5"): ((95, 95, 96, 94, 95), (0.68, 0.69, 0.72, 0.67, 0.69)),
    ("setting_2_low", "x6"): ((95, 95, 96, 94, 96), (0.62, 0.63, 0.66, 0.62, 0.63)),
    ("setting_2_high", "x1"): ((89, 91, 96, 90, 91), (0.44, 0.48, 0.58, 0.47, 0.48)),
    ("setting_2_high", "x2"): ((91, 93, 97, 93, 93), (0.40, 0.44, 0.51, 0.43, 0.44)),
    ("setting_2_high", "x3"): ((92, 94, 98, 93, 94), (0.44, 0.49, 0.59, 0.47, 0.49)),
    ("setting_2_high", "x4"): ((91, 94, 98, 95, 94), (0.79, 0.87, 1.03, 0.84, 0.87)),
    ("setting_2_high", "x5"): ((92, 94, 97, 94, 94), (0.87, 0.95, 1.12, 0.92, 0.95)),
    ("setting_2_high", "x6"): ((92, 94, 98, 94, 94), (0.78, 0.86, 1.01, 0.82, 0.86)),
    ("setting_3", "log_x1"): ((95, 95, 96, 94, 95), (0.25, 0.26, 0.26, 0.24, 0.25)),
    ("setting_3", "log10_x2"): ((95, 95, 96, 94, 95), (0.31, 0.31, 0.31, 0.30, 0.31)),
    ("setting_4", "always"): ((94, 94, 94, 94), (0.20, 0.20, 0.21, 0.20)),
    ("setting_4", "never"): ((94, 94, 94, 92), (0.21, 0.22, 0.23, 0.22)),
}
PUBLISHED: Published = {
    (*key, method): (coverage / 100, width)
    for key, columns in TABLE_1.items()
    for method, coverage, width in zip(THEIR_METHODS, *columns, strict=False)
}


def clayton(rng: np.random.Generator, columns: int) -> np.ndarray:
    """Uniform variables joined by a Clayton copula with parameter 1."""
    return 1 / (1 + rng.exponential(size=(columns, SIZE)) / rng.exponential(size=SIZE))


def blanked(rng: np.random.Generator, values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    return np.where(rng.random(SIZE) < observed, values, np.nan)


def infer(
    run: Run, data: pd.DataFrame, estimator: object, imputations: int = 10
) -> gf.InferenceResult:
    return gf.infer(
        data,
        estimator,
        methods=[*FIVE, "rubin"],
        imputer=gf.EMB(),
        bootstraps=run.bootstraps,
        imputations=imputations,
        seed=run.seed(),
        n_jobs=1,
    )


def table_rows(result: gf.InferenceResult) -> pd.DataFrame:
    """Their methods with 10 imputations, and von Hippel's with its usual 2."""
    theirs = with_fewer_imputations(result, THEIR_METHODS, 10)
    return pd.concat([theirs, with_fewer_imputations(result, ["von_hippel"], 2)])


def setting_1_data(rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    x = rng.normal(size=SIZE)
    y = rng.normal(0.4 * x, 2)
    complete = pd.DataFrame({"x1": x, "y": y})
    return complete, complete.assign(x1=blanked(rng, x, 1 / ((0.25 * y) ** 2 + 1)))


def setting_1(run: Run) -> pd.DataFrame:
    complete, data = setting_1_data(run.rng)
    model = gf.linear("y ~ x1")
    result = infer(run, data, model, imputations=20)
    rows = [table_rows(result)]
    for count in FIGURE_1_IMPUTATIONS:
        methods = [*FIVE, "rubin"] if count > 1 else ["mi_boot_pooled", "boot_mi", "boot_mi_pooled"]
        rows.append(with_fewer_imputations(result, methods, count).assign(variant=f"_m{count}"))
    original = gf.infer(complete, model, methods="rubin", bootstraps=0, n_jobs=1, seed=1).estimates
    return pd.concat([*rows, original.assign(variant="_original_data")])


def setting_2(a: float, b: float, run: Run) -> pd.DataFrame:
    uniform = clayton(run.rng, 6)
    x = [*ndtri(uniform[:3]), *(1.0 * (uniform[3:] > np.array([[0.5], [0.3], [0.7]])))]
    y = run.rng.normal(3 - 2 * x[0] + 3 * x[2] - 4 * x[4], 2)
    data = pd.DataFrame({**dict(zip(SIX, x, strict=True)), "y": y})
    data["x1"] = blanked(run.rng, x[0], 1 / ((a * y) ** 2 + 1))
    data["x3"] = blanked(run.rng, x[2], 1 / (b * x[3] ** 3 + 1.05))
    return table_rows(infer(run, data, gf.linear(f"y ~ {' + '.join(SIX)}")))


def setting_3(run: Run) -> pd.DataFrame:
    normal = ndtri(clayton(run.rng, 2))
    log_x1, log10_x2 = 4.286 + 1.086 * normal[0], (10.76 + 1.8086 * normal[1]) / np.log(10)
    death = run.rng.exponential(1 / (0.1 * np.exp(-0.3 * log_x1 + 0.3 * log10_x2)))
    time = np.minimum(death, run.rng.exponential(1 / 0.2, SIZE))
    data = pd.DataFrame(
        {
            "log_x1": blanked(run.rng, log_x1, 1 / ((0.075 * time) ** 2 + 1)),
            "log10_x2": log10_x2,
            "time": time,
            "died": 1.0 * (death == time),
        }
    )
    return table_rows(infer(run, data, gf.cox("log_x1 + log10_x2", time="time", event="died")))


def scenarios() -> list[Scenario]:
    six = dict(zip(SIX, (-2.0, 0.0, 3.0, 0.0, -4.0, 0.0), strict=True))
    one_lag = partial(growth.analyse, growth.ANALYSIS, growth.RUNS_WITH_ALL_INTERVALS)
    whole_history = partial(growth.analyse, growth.WHOLE_HISTORY, 0)
    return [
        Scenario("setting_1", 1000, setting_1, {"x1": 0.4}),
        Scenario("setting_2_low", 1000, partial(setting_2, 0.075, 0.25), six),
        Scenario("setting_2_high", 1000, partial(setting_2, 0.4, 2.5), six),
        Scenario("setting_3", 1000, setting_3, {"log_x1": -0.3, "log10_x2": 0.3}),
        Scenario("setting_4", growth.RUNS, one_lag, growth.TRUTH),
        Scenario("setting_4_whole_history", growth.RUNS, whole_history, growth.TRUTH),
    ]
