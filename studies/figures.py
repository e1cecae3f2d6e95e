"""python -m studies.figures: draw plots/ from the studies' results and the example."""

import argparse
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

import gformula as gf
from studies import schomaker_heumann
from studies.immortal_time import immortal_time
from studies.runner import HERE, start_run

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#6b6b6b"
METHOD_STYLES = {
    "von_hippel": ("#1a1a1a", "o", "-"),
    "boot_mi": (BLUE, "s", "--"),
    "boot_mi_pooled": ("#56B4E9", "D", ":"),
    "mi_boot": (ORANGE, "^", "-."),
    "mi_boot_pooled": ("#E69F00", "v", ":"),
    "rubin": ("#009E73", "x", "--"),
}
STYLE = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.markersize": 3.5,
    "lines.linewidth": 1,
    "figure.constrained_layout.use": True,
}


def results(study: str) -> pd.DataFrame:
    table = pd.read_csv(HERE / f"results/coverage_{study}.csv")
    percent = ["coverage", "coverage_se", "published_coverage"]
    return table.assign(**(100 * table[percent]))


def against_published() -> plt.Figure:
    figure, (left, right) = plt.subplots(1, 2, figsize=(7.2, 3.3))
    looks = {
        "schomaker_heumann": (BLUE, "o"),
        "bartlett_hughes": (ORANGE, "s"),
        "domain_mean": ("#009E73", "^"),
    }
    for study, (colour, marker) in looks.items():
        table = results(study).query("method != 'kim'")
        look = {
            "color": colour,
            "marker": marker,
            "linestyle": "none",
            "markerfacecolor": "none",
            "label": study,
        }
        left.plot(table["published_coverage"], table["coverage"], **look)
        right.plot(
            table["published_width"],
            100 * (table["median_width"] / table["published_width"] - 1),
            **look,
        )
    left.axline((95, 95), slope=1, color=GREY, linewidth=0.6)
    left.set(xlabel="Published coverage (%)", ylabel="Our coverage (%)")
    left.legend()
    right.axhspan(-10, 10, color="#eeeeee", zorder=0)
    right.axhline(0, color=GREY, linewidth=0.6)
    right.set(xscale="log", xlabel="Published width", ylabel="Our width against theirs (%)")
    return figure


def against_imputations() -> plt.Figure:
    table = results("schomaker_heumann").query("scenario.str.startswith('setting_1')")
    original = table["scenario"].str.endswith("original_data")
    counts = table["scenario"].str.extract(r"_m(\d+)")[0].astype(float).fillna(10)
    # In setting_1 itself, von Hippel's interval has 2 imputations and not 10.
    shown = table.assign(m=counts)[
        ~original & ~((counts == 10) & (table["method"] == "von_hippel"))
    ]
    figure, ax = plt.subplots(figsize=(5, 3))
    for method, (colour, marker, dashes) in METHOD_STYLES.items():
        rows = shown[shown["method"] == method].sort_values("m")
        ax.plot(
            rows["m"], rows["coverage"], color=colour, marker=marker, linestyle=dashes, label=method
        )
    ax.axhline(table["coverage"][original].item(), color=GREY, linewidth=0.6, label="original data")
    ax.set(xlabel="Imputations", ylabel="Coverage (%)", xticks=sorted(shown["m"].unique()))
    figure.legend(loc="outside right upper")
    return figure


def coverage_by_method(study: str, columns: int, height: float) -> plt.Figure:
    table = results(study)
    scenarios = table["scenario"].unique()
    figure, axes = plt.subplots(
        len(scenarios) // columns, columns, figsize=(7.2, height), sharex=True, sharey=True
    )
    for ax, scenario in zip(axes.ravel(), scenarios, strict=True):
        rows = table[table["scenario"] == scenario]
        ax.errorbar(
            rows["coverage"],
            rows["method"],
            xerr=1.96 * rows["coverage_se"],
            fmt="o",
            color=BLUE,
            label="ours",
        )
        if rows["published_coverage"].notna().any():
            ax.plot(
                rows["published_coverage"],
                rows["method"],
                "x",
                color=ORANGE,
                label="published",
                zorder=3,
            )
        ax.axvline(95, color=GREY, linewidth=0.6)
        ax.set_title(scenario)
    axes.flat[0].invert_yaxis()
    figure.supxlabel("Coverage (%), with 95% Monte Carlo limits", fontsize=8)
    if table["published_coverage"].notna().any():
        figure.legend(
            *axes.flat[0].get_legend_handles_labels(), loc="outside upper center", ncols=2
        )
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies.figures", description=__doc__)
    parser.add_argument("--out", type=Path, default=HERE.parent / "plots")
    parser.add_argument("--quick", action="store_true", help="use few bootstrap samples")
    parser.add_argument("--demo", type=Path, help="the demo's results folder, to save running it")
    options = parser.parse_args()
    matplotlib.use("Agg")
    warnings.simplefilter("ignore", gf.GformulaWarning)
    bootstraps = 5 if options.quick else 200
    with matplotlib.rc_context(STYLE):
        figures = {
            "against_published": against_published(),
            "schomaker_heumann_figure_1": against_imputations(),
            "bartlett_hughes": coverage_by_method("bartlett_hughes", 3, 3.8),
            "domain_mean": coverage_by_method("domain_mean", 3, 3.2),
            "cohort": coverage_by_method("cohort", 3, 4.8),
            "immortal_time": immortal_time(),
        }
    # Their figure 2 shows single replicates, so it comes from the study's first data set.
    run = start_run("setting_1", 0, bootstraps)
    first = schomaker_heumann.infer(
        run, schomaker_heumann.setting_1_data(run.rng)[1], gf.linear("y ~ x1")
    )
    analysis = gf.examples.hiv_analysis().replace(inference={"bootstraps": bootstraps})
    demo = gf.load(options.demo) if options.demo else analysis.run(gf.examples.hiv_cohort())
    drawn = {
        "schomaker_heumann_figure_2": first.plot_nested(quantity="x1"),
        "demo_curves": demo.plot_curves(),
        "demo_distributions": demo.plot_distributions(),
    }
    figures |= {name: np.ravel(axes)[0].figure for name, axes in drawn.items()}
    options.out.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(options.out / f"{name}.png", dpi=170)


if __name__ == "__main__":
    main()
