"""Times gformula beside pygformula, pySEQTarget, Amelia and mice, with one BLAS thread each.

    python -m studies.benchmark --peer-python PATH [--only PART ...]

PATH is the Python of an environment that has pygformula 1.1.8, pySEQTarget 0.14.3 and glum.
Run nothing else meanwhile.
To time single replicates this reaches inside the package, as the simulation studies do not.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyarrow
import pyarrow.csv

import gformula as gf
from gformula.analysis.cohort.estimating.first_fit import FirstFit, fit_first
from gformula.analysis.cohort.preparing.preparation import prepare
from gformula.inference.job import Job
from gformula.inference.workers import one_thread
from gformula.numerics.streams import stream
from studies.domain_mean import domain_data
from studies.large_cohorts import registry_risk, write_registry
from studies.runner import FIVE, HERE
from studies.schomaker_heumann import setting_1_data

ONE_THREAD = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
RESULTS = HERE / "results/benchmark.csv"
FITS, IMPUTATIONS = 4010, 2010  # in the main job
DEFAULT_REPLICATES = 402  # each with an imputation
ROUNDS = 3
Row = tuple[str, float, str]


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The median, after one call to warm up."""
    work()
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def watched(*line: object, **environment: str) -> tuple[float, float, float]:
    """A command's seconds, and the peak GB of its process and of its largest worker."""
    started, parent, worker = time.perf_counter(), 0, 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen(list(map(str, line)), env=ONE_THREAD | environment, **quiet)
    while process.poll() is None:
        try:
            parent = max(parent, peak_bytes(process))
            worker = max([worker, *map(peak_bytes, process.children())])
            process.wait(0.2)
        except (psutil.Error, OSError):
            continue
    if process.returncode:
        raise RuntimeError(f"{line} failed")
    return time.perf_counter() - started, parent / 1e9, worker / 1e9


def peak_bytes(process: psutil.Process) -> int:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int((status.partition("VmHWM:")[2].split() or [0])[0]) * 1024


def run_command(analysis: Path, jobs: int, **environment: str) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as out:
        return watched(
            sys.executable,
            "-m",
            "gformula",
            "run",
            analysis,
            "--out",
            out,
            "--jobs",
            jobs,
            **environment,
        )


def started(analysis: gf.Analysis, data: pd.DataFrame | None = None) -> FirstFit:
    return fit_first(prepare(analysis, data), 1)


def replicate_seconds(
    analysis: gf.Analysis, repeats: int, data: pd.DataFrame | None = None
) -> float:
    """One bootstrap replicate, with its own resample and any imputation."""
    return sample_seconds(started(analysis, data).job, repeats)


def sample_seconds(job: Job, repeats: int) -> float:
    samples = iter(range(repeats + 1))
    return seconds(lambda: job.estimate((2, next(samples), 0)), repeats)


def imputation_seconds(analysis: gf.Analysis, repeats: int) -> float:
    data_sets, rng = started(analysis).job.data_sets, stream(1)
    return seconds(lambda: data_sets.imputer.prepare(data_sets.data)(rng), repeats)


def peer(*line: object) -> dict:
    printed = subprocess.run(list(map(str, line)), env=ONE_THREAD, capture_output=True, check=True)
    return json.loads(printed.stdout.splitlines()[-1])


def in_rounds(one_round: Callable[[], Iterator[Row]]) -> Iterator[Row]:
    """Medians of rounds that each time both sides, as a shared machine's speed drifts."""
    rounds = [list(one_round()) for _ in range(ROUNDS)]
    for rows in zip(*rounds, strict=True):
        (measure, _, unit), values = rows[0], [value for _, value, _ in rows]
        yield measure, float(np.median(values)), unit
        if unit == "x":
            yield from [
                (f"{measure}, least", min(values), unit),
                (f"{measure}, most", max(values), unit),
            ]


def against_peers(options: argparse.Namespace) -> Iterator[Row]:
    return in_rounds(partial(_round_against_peers, options))


def _round_against_peers(options: argparse.Namespace) -> Iterator[Row]:
    job = options.cases / "hiv_missing/analysis.toml"
    missing, complete = map(
        gf.Analysis.from_file, (job, options.cases / "hiv_complete/analysis.toml")
    )
    ours = replicate_seconds(complete, 300)
    theirs = peer(options.peer_python, HERE / "peers/time_pygformula.py", complete.file, 3)
    risks = complete.run().estimates.query(
        "measure == 'risk' and time == 33 and estimator == 'parametric'"
    )
    difference = np.abs(risks["estimate"] - list(theirs["risks"].values())).max()
    fit = np.median(theirs["seconds"])
    yield from [
        ("fit and simulation", ours, "s"),
        ("pygformula", fit, "s"),
        ("pygformula / fit and simulation", fit / ours, "x"),
    ]
    yield "largest difference in risk from pygformula", difference, ""
    imputers = peer("Rscript", HERE / "peers/time_imputers.R", missing.file, 3, 10)
    for name, method, repeats in (("amelia", "emb", 100), ("mice", "chained", 10)):
        ours = imputation_seconds(missing.replace(imputation={"method": method}), repeats)
        other = np.median(imputers[name])
        yield from [
            (f"{method} imputation", ours, "s"),
            (name, other, "s"),
            (f"{name} / {method} imputation", other / ours, "x"),
        ]
    amelia = np.median(imputers["amelia"])
    yield from _default_job(options, DEFAULT_REPLICATES * (fit + amelia) / 2)
    two, parent, worker = run_command(job, 2)
    one = run_command(job, 1)[0]
    scaled = (FITS * fit + IMPUTATIONS * amelia) / 2
    yield from [
        ("main job, two workers", two, "s"),
        ("main job, one worker", one, "s"),
        ("one worker / two", one / two, "x"),
        ("main job, peak of a process", max(parent, worker), "GB"),
        ("peers' main job, scaled", scaled, "s"),
        ("peers / main job", scaled / two, "x"),
    ]


def _default_job(options: argparse.Namespace, peers_seconds: float) -> Iterator[Row]:
    """The main job's cohort and models, with the default imputer, interval, B and M."""
    case = options.cases / "hiv_missing/analysis.toml"
    text = case.read_text().partition("[imputation]")[0] + "[inference]\nseed = 1\n"
    with tempfile.TemporaryDirectory() as scratch:
        analysis = Path(scratch, "analysis.toml")
        analysis.write_text(text.replace("../..", options.cases.resolve().parent.as_posix()))
        yield "joint imputation", imputation_seconds(gf.Analysis.from_file(analysis), 20), "s"
        took, parent, worker = run_command(analysis, 2)
    yield from [
        ("default job, two workers", took, "s"),
        ("default job, peak of a process", max(parent, worker), "GB"),
        ("peers' default job, scaled", peers_seconds, "s"),
        ("peers / default job", peers_seconds / took, "x"),
    ]


def trials(options: argparse.Namespace) -> Iterator[Row]:
    return in_rounds(partial(_round_of_trials, options))


def _round_of_trials(options: argparse.Namespace) -> Iterator[Row]:
    """Each estimator has a process of its own, so that its memory is its own too."""
    file = options.cases.parent / "workloads/trials/analysis.toml"
    code = (
        "import sys, gformula as gf, studies.benchmark as b; b.one_thread(); "
        "a = gf.Analysis.from_file(sys.argv[1]).replace(estimation={'estimator': sys.argv[2]}); "
        "open(sys.argv[3], 'w').write(str(b.replicate_seconds(a, 100)))"
    )
    data = gf.Analysis.from_file(file).file
    theirs = peer(options.peer_python, HERE / "peers/time_pyseqtarget.py", data, 30)["seconds"]
    yield "pySEQTarget, per protocol", theirs, "s"
    for estimator in ("parametric", "ipw"):
        with tempfile.TemporaryDirectory() as scratch:
            took = Path(scratch, "seconds")
            peak = watched(sys.executable, "-c", code, file, estimator, took)[1]
            ours = float(took.read_text())
        yield f"{estimator} replicate of trials", ours, "s"
        yield f"{estimator} replicate of trials, peak", peak, "GB"
        yield f"pySEQTarget / {estimator} replicate", theirs / ours, "x"


def single_replicates(options: argparse.Namespace) -> Iterator[Row]:
    sequential = gf.Analysis.from_file(options.cases / "hiv_sequential/analysis.toml")
    yield (
        "sequential replicate, last time",
        replicate_seconds(sequential.replace(estimation={"times": [33]}), 100),
        "s",
    )
    weighting = gf.Analysis.from_file(next((options.cases.parent / "weighting").rglob("*.toml")))
    targeted = weighting.replace(estimation={"estimator": "tmle", "times": [33]})
    yield "TMLE replicate, with the natural course", replicate_seconds(targeted, 100), "s"
    prepared = prepare(targeted, None)
    both = {name: rules for name, rules in prepared.plan.strategies.items() if rules}
    job = fit_first(replace(prepared, plan=replace(prepared.plan, strategies=both)), 1).job
    yield "TMLE replicate, both strategies", sample_seconds(job, 100), "s"
    yield (
        "visits replicate",
        replicate_seconds(
            gf.Analysis.from_file(options.cases / "visits/analysis.toml").replace(
                estimation={"simulations": 1}
            ),
            7,
        ),
        "s",
    )
    data = setting_1_data(np.random.default_rng(1))[1]
    keys = {"methods": FIVE, "imputer": "emb", "seed": 1, "n_jobs": 1}
    yield (
        "setting 1, five intervals",
        seconds(lambda: gf.infer(data, gf.linear("y ~ x1"), **keys), 3),
        "s",
    )
    yield (
        "--help",
        seconds(
            lambda: subprocess.run(
                [sys.executable, "-m", "gformula", "--help"], capture_output=True
            ),
            5,
        ),
        "s",
    )


def domain_mean(_: argparse.Namespace) -> Iterator[Row]:
    data = domain_data(0.8, 0.2, np.random.default_rng(1))
    for imputations in (10, 30):
        for method in ("m_plus_b", "full_bootstrap"):
            keys = {"domain": "z == 1", "methods": [method], "imputations": imputations, "seed": 1}
            yield (
                f"{method}, M = {imputations}",
                seconds(partial(gf.weighted_sum, data, "y ~ 1", **keys), 15),
                "s",
            )


def long_cohort(people: int, times: int) -> pd.DataFrame:
    """The example's columns over any number of times, with rare deaths so that rows stay many."""
    rng, first = np.random.default_rng(1), gf.examples.hiv_cohort(people).query("month == 0")
    levels, art, frames = rng.normal(size=(3, people)), np.zeros(people, bool), []
    alive = np.ones(people, bool)
    for month in range(times):
        levels = 0.85 * levels + rng.normal(0.1 * art, 0.5, levels.shape)
        art |= rng.random(people) < 0.03 * np.exp(-0.3 * levels[0])
        lost, died = rng.random((2, people)) < 0.001 * np.exp(-0.5 * levels[0])
        seen = np.where(rng.random(levels.shape) < 0.15, np.nan, levels)
        measured = {
            "cd4": ((25 + 3 * seen[0]) ** 2).round(),
            "cd4pct": (25 + 3 * seen[1]).round(1),
            "waz": seen[2].round(2),
        }
        frames.append(
            first.assign(
                month=month, art=1 * art, lost=1 * (lost & ~died), died=1 * died, **measured
            )[alive]
        )
        alive &= ~(lost | died)
    return pd.concat(frames, ignore_index=True)


def scaling(_: argparse.Namespace) -> Iterator[Row]:
    analysis = gf.examples.hiv_analysis().replace(estimation={"simulations": 1})
    base = replicate_seconds(analysis, 60, long_cohort(5000, 6))
    yield (
        "ten times the people",
        replicate_seconds(analysis, 15, long_cohort(50_000, 6)) / base,
        "x",
    )
    yield "ten times the times", replicate_seconds(analysis, 15, long_cohort(5000, 60)) / base, "x"
    with_ratio = analysis.replace(estimation={"measures": ["hazard_ratio"]})
    short, long = (replicate_seconds(with_ratio, 9, long_cohort(500, times)) for times in (60, 600))
    yield "ten times the times, with the hazard ratio", long / short, "x"
    code = (
        "import gformula as gf; "
        "gf.examples.hiv_analysis().replace(inference=gf.Inference(bootstraps={}, seed=1))"
        ".run(gf.examples.hiv_cohort(2000).query('month <= 6'), n_jobs=1)"
    )
    few, many = (watched(sys.executable, "-c", code.format(count)) for count in (200, 2000))
    yield "ten times the replicates", many[0] / few[0], "x"
    yield "extra memory for ten times the replicates", many[1] - few[1], "GB"


def workloads(options: argparse.Namespace) -> Iterator[Row]:
    daily, panel = (
        options.cases.parent / f"workloads/{name}/analysis.toml" for name in ("daily", "panel")
    )
    checks = [watched(sys.executable, "-m", "gformula", "check", daily)[0] for _ in range(3)]
    yield "check of 137 people on 1,825 days", float(np.median(checks)), "s"
    wide = gf.Analysis.from_file(panel)
    yield "imputation of 48 columns", imputation_seconds(wide, 3), "s"
    by_emb = wide.replace(imputation=wide.imputation.replace(method="emb"))
    yield "emb imputation of 48 columns", imputation_seconds(by_emb, 3), "s"


def million(_: argparse.Namespace) -> Iterator[Row]:
    """A whole run from a CSV file. Memory is the sum over processes, with shared pages once."""
    with tempfile.TemporaryDirectory() as scratch:
        analysis, out = write_registry(Path(scratch), 1_000_000, 20_000), Path(scratch, "results")
        line = [sys.executable, "-m", "gformula", "run", analysis, "--out", out, "--jobs", "2"]
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(line, env=ONE_THREAD, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_full_info().pss for member in family))
                process.wait(0.5)
        yield "a million people", time.perf_counter() - began, "s"
        yield "a million people, peak of all processes", peak / 1e9, "GB"
        rows = gf.load(out).estimates.query("measure == 'risk_difference' and strategy == 'always'")
    for column in ("estimate", "se"):
        yield f"a million people, risk difference, {column}", rows[column].iloc[-1], ""
    yield "a million people, risk difference, truth", registry_risk(1) - registry_risk(0), ""


def wide_factor(_: argparse.Namespace) -> Iterator[Row]:
    """The example's analysis, with 300 sites in the outcome's formula."""
    data, analysis = gf.examples.hiv_cohort(3000), gf.examples.hiv_analysis()
    sites = np.random.default_rng(1).integers(300, size=3000).astype(str)
    data["site"] = np.char.add("site ", sites)[pd.factorize(data["child"])[0]]
    analysis = analysis.replace(
        outcome={"formula": f"{analysis.outcome.formula} + site"},
        imputation=gf.Imputation(),
        inference=gf.Inference(bootstraps=0, seed=1),
    )
    imputing = seconds(lambda: analysis.impute(data, imputations=2), 1)
    yield "300 levels, reading, the pilot and two imputations", imputing, "s"
    yield (
        "300 levels, a run without intervals",
        seconds(lambda: analysis.run(data, n_jobs=1), 1),
        "s",
    )


def large(options: argparse.Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        cohort, analysis = long_cohort(100_000, 60), Path(scratch, "analysis.toml")
        pyarrow.csv.write_csv(pyarrow.Table.from_pandas(cohort), Path(scratch, "cohort.csv"))
        yield "large cohort, rows", len(cohort), ""
        del cohort
        text = gf.examples.hiv.ANALYSIS_FILE.read_text().partition("[inference]")[0]
        analysis.write_text(text)
        code = (
            f"import gformula.analysis.cohort.preparing.preparation as p, gformula as gf; "
            f"p.prepare(gf.Analysis.from_file({str(analysis)!r}), None)"
        )
        took, peak, _ = watched(sys.executable, "-c", code)
        yield from [
            ("large cohort, reading and checking", took, "s"),
            ("large cohort, peak while reading", peak, "GB"),
        ]


def _write_registry(folder: Path, people: int) -> dict:
    """Fifty records a person, in three CSV files. Returns the keys of `visits_to_grid`."""
    rng, origin = np.random.default_rng(1), np.datetime64("2015-01-01")
    drugs, diagnoses = (
        [f"{letter}{number:02}" for letter in "ACEIJ" for number in range(size)] for size in (8, 99)
    )
    kinds = {
        "dispensings": (30, {"code": drugs, "supply": [28, 30, 90]}),
        "diagnoses": (8, {"code": diagnoses}),
        "tests": (12, {"code": ["ldl", "hdl", "hba1c"], "value": np.arange(10, 90) / 10}),
    }
    pyarrow.csv.write_csv(
        pyarrow.table({"id": np.arange(people), "left": origin + rng.integers(2000, 3000, people)}),
        folder / "people.csv",
    )
    for name, (each, columns) in kinds.items():
        size = each * people
        table = {
            "id": rng.integers(people, size=size),
            "day": origin + rng.integers(1500, size=size),
        }
        table |= {column: rng.choice(options, size) for column, options in columns.items()}
        pyarrow.csv.write_csv(pyarrow.table(table), folder / f"{name}.csv")

    def made(table: str, codes: str, take: str, **keys: object) -> dict:
        file = str(folder / f"{table}.csv")
        return {"file": file, "date": "day", "codes": {"code": codes}, "take": take, **keys}

    records = {
        "first": made("dispensings", "C*", "date"),
        "statin": made("dispensings", "C*", "supply", days="supply", gap_days=30, stockpile=True),
        "diabetes": made("diagnoses", "E1*", "ever"),
        "infections": made("diagnoses", "J*", "count", within_days=365),
        "infarction": made("diagnoses", "I21", "date"),
        "ldl": made("tests", "ldl", "last", value="value", same_day="mean"),
    }
    visits = {"entry": "first", "exit": "left", "events": {"mi": "infarction"}, "unit": "months"}
    return {"data": str(folder / "people.csv"), "id": "id", "records": records, **visits}


def registry(options: argparse.Namespace) -> Iterator[Row]:
    for people in (50_000, 100_000, 200_000):
        with tempfile.TemporaryDirectory() as scratch:
            keys = _write_registry(Path(scratch), people)
            code = f"import gformula as gf; gf.visits_to_grid(limits=range(25), **{keys!r})"
            took, peak, _ = watched(sys.executable, "-c", code)
        yield f"{50 * people} records to monthly rows", took, "s"
        yield f"{50 * people} records to monthly rows, peak", peak, "GB"


def first_run(options: argparse.Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as scratch:
        text = (
            (options.cases / "hiv_missing/analysis.toml")
            .read_text()
            .replace("bootstraps = 200", "bootstraps = 0")
        )
        analysis = Path(scratch, "analysis.toml")
        analysis.write_text(text.replace("../..", options.cases.resolve().parent.as_posix()))
        cold, warm = (run_command(analysis, 2, NUMBA_CACHE_DIR=scratch)[0] for _ in range(2))
    yield "compiling, on the first run only", cold - warm, "s"


PARTS = {
    part.__name__: part
    for part in (
        against_peers,
        trials,
        single_replicates,
        domain_mean,
        scaling,
        workloads,
        large,
        wide_factor,
        registry,
        first_run,
        million,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.benchmark", description=__doc__)
    parser.add_argument("--peer-python", type=Path, default=sys.executable)
    parser.add_argument("--cases", type=Path, default=HERE.parent.parent / "shared/cases")
    parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", gf.GformulaWarning)
    for part in options.only:
        with one_thread():
            table = pd.DataFrame(PARTS[part](options), columns=["measure", "value", "unit"]).assign(
                part=part
            )
        print(table.to_string(index=False), flush=True)
        earlier = [pd.read_csv(RESULTS).query("part != @part")] if RESULTS.exists() else []
        pd.concat([*earlier, table]).to_csv(RESULTS, index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
