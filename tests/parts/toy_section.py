"""A section of the report in one file."""

from functools import partial

from gformula.reporting.figures.style import SINGLE
from gformula.reporting.sections.base import Drawing, Section, Text


def draw_people(view, canvas):
    with canvas.axes(SINGLE, 2) as ax:
        ax.bar([0], [view.facts.people])
        return ax


def head_count(view):
    yield Text(f"There were <{view.facts.people}> people.")
    yield Drawing("head_count", "How many.", partial(draw_people, view))


HEAD_COUNT = Section("Head count", head_count)
