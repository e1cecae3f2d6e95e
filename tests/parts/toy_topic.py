"""A topic in one file: the toy estimator's table, with its rule, its message and its figure."""

from functools import partial

from gformula.messages import message
from gformula.reporting.figures.style import SINGLE
from gformula.topics.base import Drawing, Exhibit, Section, Text, Topic, by_time


def draw_people(view, canvas):
    with canvas.axes(SINGLE, 2) as ax:
        ax.bar([0], view[HEAD_COUNT]["people"])
        return ax


def head_count(view):
    yield Text(f"There were <{view[HEAD_COUNT]['people'].item()}> people.")
    yield Drawing("head_count", "How many.", partial(draw_people, view))


def note(table, study):
    yield message("follow_up", "Heads were counted.")


HEAD_COUNT = Topic(
    "crude_counts", by_time("people"), check=note, exhibits=[Exhibit(Section.WHO, head_count)]
)
