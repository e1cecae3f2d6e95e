"""The trial that was emulated, and who was in it."""

from collections.abc import Iterator
from functools import partial

from gformula.reporting.figures.flow import plot_flow
from gformula.reporting.figures.trials import plot_trials
from gformula.reporting.participants import participant_tables
from gformula.reporting.protocol import shown_protocol
from gformula.reporting.sections.base import Content, Drawing
from gformula.reporting.view import View


def protocol(view: View) -> Iterator[Content]:
    yield shown_protocol(view)


def participants(view: View) -> Iterator[Content]:
    if tables := participant_tables(view):
        yield Drawing("flow", "The flow of people through the study.", partial(plot_flow, view))
        if view.facts.trials:
            caption = "Who was eligible for each trial, and who started treatment in it."
            yield Drawing("trials", caption, partial(plot_trials, view))
        yield from tables
