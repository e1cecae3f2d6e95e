"""The flow of people from the file to the analysis, and how their follow-up ended."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gformula.disclosure import is_small, pool_ends, show_count
from gformula.errors import InputError
from gformula.manifest import ANALYSED, AT_A_START, EITHER, ENTERING, FOLLOWED_UP, KNOWN, MEETING
from gformula.reporting.figures import style
from gformula.reporting.figures.style import Axes, Canvas, plain
from gformula.reporting.manuscript import with_caption
from gformula.reporting.rules import condition_in_words
from gformula.reporting.view import View
from gformula.topics.base import Exhibit, Guard, Output, Section, Topic, figure
from gformula.topics.participants import PERSON_TIME, endings, group_label
from gformula.topics.population import flow_steps, with_analysed_entries

NEXT_STEP = re.escape(EITHER) + f"(?={MEETING}|{ENTERING}|{FOLLOWED_UP}|{KNOWN}|{AT_A_START})"
GAP, PADDING, LETTER = 0.3, 0.07, 0.058  # in inches, as are all lengths here
MOST_BOXES = 5  # in a row


def _rule(flow: pd.DataFrame, guard: Guard) -> pd.DataFrame:
    """Join each step that leaves out few people to the next, if counts are hidden."""
    rule, columns = guard.rule, ["step", "people", "left_out"]
    if not rule.hides_counts:
        return flow
    first, *steps, last = flow[columns].itertuples(index=False, name=None)
    if last[2]:
        steps.append((FOLLOWED_UP, *last[1:]))
    rows, names = [first], []
    if steps:
        ends = pool_ends(np.cumsum([left_out for *_, left_out in steps]), rule.min_count)
        for (name, people, _), is_end in zip(steps, ends, strict=True):
            names.append(name)
            if is_end:
                rows.append((EITHER.join(dict.fromkeys(names)), people, rows[-1][1] - people))
                names = []
    table = pd.DataFrame([*rows, (ANALYSED, last[1], 0)], columns=columns)
    table[["people", "left_out"]] = rule.shown(table[["people", "left_out"]])
    if is_small(first[1] - last[1], rule.min_count):
        table.loc[table["left_out"].shift(-1)[::-1].isna().cumsum()[::-1] > 1, "people"] = np.nan
    return with_analysed_entries(table, flow, rule)


def reason_left_out(view: View, step: str) -> str:
    """Say why people were left out at a step, or at several that were joined."""
    if re.search(NEXT_STEP, step):
        first, *others = (reason_left_out(view, part) for part in re.split(NEXT_STEP, step))
        return "; or ".join([first, *(text[0].lower() + text[1:] for text in others)])
    if step.startswith(MEETING):
        return f"Not meeting: {condition_in_words(view, step.removeprefix(MEETING))}"
    if step == ENTERING and view.analysis.visits:
        return f"No record for {view.label(str(view.analysis.visits.entry))}"
    words = {
        FOLLOWED_UP: "Never under follow-up from time zero",
        KNOWN: "Eligibility unknown",
        AT_A_START: "Not under follow-up at any start",
    }
    return words.get(step, "No usable rows")


def _table(view: View) -> Iterator[pd.DataFrame]:
    words = view.population
    lines = words.flow_lines(view[FLOW], lambda step: f"Left out. {reason_left_out(view, step)}")
    caption = f"From the file to the analysis (TARGET 8, STROBE 13).{words.flow_footnote}"
    yield with_caption(pd.DataFrame(lines, columns=words.flow_columns), caption)


def plot_flow(view: View, canvas: Canvas) -> Axes:
    """Draw who was left out, who was analysed, and how their follow-up ended."""
    if FLOW not in view:
        raise InputError("this result was saved without a flow of people. Run it again.")
    words, (first, *steps) = view.population, view[FLOW].to_dict("records")
    reasons = [
        f"{reason_left_out(view, step['step'])} ({words.size(step, left_out=True)})"
        for step in steps
        if words.left_out_any(step)
    ]
    everyone, *groups = view[PERSON_TIME].to_dict("records")
    groups = groups if len(groups) <= MOST_BOXES else []
    width = style.DOUBLE if reasons or len(groups) > 2 else style.SINGLE
    centre = width / 3 if reasons and len(groups) < 3 else width / 2
    each = min(2.2, 2 * centre / max(len(groups), 1) - 0.15)
    side = width - centre - GAP - 0.1
    left_out = "\n".join(plain(text, int(side / LETTER)) for text in reasons)
    if reasons:
        total = words.head_count(sum(step["left_out"] for step in steps))
        left_out = f"Left out ({total})\n{left_out}"
    last_row = [_ended(view, group, int(each / LETTER)) for group in groups or [everyone]]
    top = f"In the file\nn = {show_count(first['people'])}"
    middle = "Analysed\n" + words.size(everyone, between="\n")
    descent = GAP + (_height(left_out) if reasons else 0)
    height = _height(top) + _height(middle) + descent + GAP + max(map(_height, last_row))
    with canvas.axes(width, height + 0.12) as ax:
        ax.set(xlim=(0, width), ylim=(height + 0.01, -0.01))
        ax.set_axis_off()
        y = _box(ax, top, centre, 0.0, 1.4)
        _arrow(ax, (centre, y), (centre, y + descent))
        if reasons:
            _arrow(ax, (centre, y + descent / 2), (centre + GAP, y + descent / 2))
            _box(ax, left_out, centre + GAP + side / 2, y + GAP / 2, side, "left")
        y = _box(ax, middle, centre, y + descent, 1.4)
        places = centre + (each + 0.1) * (np.arange(len(last_row)) - (len(last_row) - 1) / 2)
        fork = y + 0.4 * GAP
        for x, text in zip(places, last_row, strict=True):
            ax.plot([centre, centre, x], [y, fork, fork], color=style.INK, linewidth=0.6)
            _arrow(ax, (x, fork), (x, y + GAP))
            _box(ax, text, x, y + GAP, each, "left")
        return ax


def _ended(view: View, group: dict[str, Any], letters: int) -> str:
    """Write the text of a group's box: its size, and how its follow-up ended."""
    known = {key: words for key, words in endings(view).items() if not np.isnan(group[key])}
    lines = [f"{words}: {group[key]:,.0f}" for key, words in known.items()]
    if group["group"]:
        label = group_label(view, group["treatment"], group["group"])
        lines = [f"{label} at the start", view.population.size(group), *lines]
    return "\n".join(plain(line, letters) for line in lines)


def _height(text: str) -> float:
    return 0.9 * style.LINE * style.lines_in([text]) + 2 * PADDING


def _box(ax: Axes, text: str, x: float, top: float, width: float, align: str = "center") -> float:
    """Draw a box of text that is centred on `x`, and return its lower edge."""
    from matplotlib.patches import Rectangle

    left, height = x - width / 2, _height(text)
    frame = Rectangle((left, top), width, height, fill=False, edgecolor=style.INK, linewidth=0.6)
    ax.add_patch(frame)
    at = left + PADDING if align == "left" else x
    ax.text(at, top + height / 2, text, ha=align, va="center", fontsize=7, linespacing=1.25)
    return top + height


def _arrow(ax: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    look = {"arrowstyle": "-|>", "color": style.INK, "linewidth": 0.6, "shrinkA": 0, "shrinkB": 0}
    ax.annotate("", end, start, arrowprops=look | {"mutation_scale": 7})


CAPTION = "The flow of people through the study."
FLOW = Topic(
    "flow",
    _rule,
    flow_steps,
    exhibits=[
        Exhibit(Section.WHO, figure("flow", CAPTION, plot_flow), also_in=Output.WORD),
        Exhibit(Section.WHO, _table, 1, Output.TABLES),
    ],
)
