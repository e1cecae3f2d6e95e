"""The manual's picture of immortal time, with a simulated treatment that does nothing."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import gformula as gf
from gformula.reporting.figures.style import COLOURS, DOUBLE, GREY, INK, PALE

YEARS, DEATH_RATE, START_RATE, PEOPLE = 5, 0.1, 0.35, 200_000
START, DEATH = 1.6, 3.5  # of the one person who is drawn


def risks(credit_whole_interval: bool) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    death, start = (rng.exponential(1 / rate, PEOPLE) for rate in (DEATH_RATE, START_RATE))
    start = np.where(start < death, np.floor(start) if credit_whole_interval else start, np.nan)
    visits = gf.Visits(
        limits=list(range(YEARS + 1)),
        recorded_in="years",
        exit="death",
        events={"died": "death"},
        starts={"treated": "start"},
    )
    analysis = gf.Analysis(
        time="year",
        visits=visits,
        outcome=gf.Survival("died ~ treated + year"),
        variables=[gf.Variable(name="treated")],
        strategies={"Never treated": {"treated": 0}, "Always treated": {"treated": 1}},
        inference={"bootstraps": 0, "seed": 1},
    )
    rows = analysis.run(pd.DataFrame({"death": death, "start": start})).estimates
    rows = rows.query("estimator == 'parametric' and measure == 'risk'")
    return 100 * rows.pivot(index="interval_end", columns="strategy", values="estimate")


def draw_person(ax, treated_from: int) -> None:
    for year in range(int(DEATH) + 1):
        treated = year >= treated_from
        ax.barh(0, 0.96, 0.5, left=year + 0.02, color=COLOURS[5] if treated else PALE)
        ax.text(
            year + 0.5,
            0,
            "treated" if treated else "untreated",
            ha="center",
            va="center",
            fontsize=7,
        )
    ax.plot([0, DEATH], [0.6, 0.6], color=INK, linewidth=1)
    for time, marker, words in ((START, "o", "starts treatment"), (DEATH, "X", "dies")):
        ax.plot(time, 0.6, marker, color=INK, markersize=5, zorder=4)
        ax.text(time, 0.78, words, ha="center", fontsize=7)
    if treated_from < START:
        ax.barh(0.6, START - treated_from, 0.16, left=treated_from, color=COLOURS[1], zorder=3)
        ax.text(1.3, 0.33, "could not have died", ha="center", fontsize=7, color=COLOURS[1])
    ax.set(xlim=(0, 4), ylim=(-0.4, 1.1), xticks=range(5), yticks=[], xlabel="One person's years")
    ax.spines["left"].set_visible(False)


def draw_risks(ax, table: pd.DataFrame) -> None:
    years = np.linspace(0, YEARS)
    ax.plot(
        years,
        100 * -np.expm1(-DEATH_RATE * years),
        color=GREY,
        linewidth=4,
        alpha=0.3,
        label="Truth",
    )
    for (name, values), colour, dashes in zip(table.items(), COLOURS, ("-", "--"), strict=False):
        label = f"{name}: {values.iloc[-1]:.1f}%"
        ax.plot([0, *values.index], [0, *values], dashes, color=colour, label=label)
    ax.set(xlim=(0, YEARS), ylim=(0, 50), xlabel="Years", ylabel="Risk of death (%)")
    ax.legend(loc="upper left")


def immortal_time() -> Figure:
    figure = Figure((DOUBLE, 4), layout="constrained")
    axes = figure.subplots(2, 2, height_ratios=[1, 1.7])
    titles = ("Wrong: treated in the interval of starting", "gformula: treated from the next limit")
    for (top, bottom), title, credit in zip(axes.T, titles, (True, False), strict=True):
        top.set_title(title, fontweight="bold")
        draw_person(top, int(START) if credit else int(START) + 1)
        draw_risks(bottom, risks(credit))
    return figure
