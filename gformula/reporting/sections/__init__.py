"""The sections of the report, in their order. Each follows `base`."""

from gformula.registry import Registry
from gformula.reporting.records import record_tables
from gformula.reporting.sections.base import Section
from gformula.reporting.sections.diagnostics import diagnostics
from gformula.reporting.sections.methods import methods, rerunning
from gformula.reporting.sections.models import models
from gformula.reporting.sections.participants import participants, protocol
from gformula.reporting.sections.results import result_figures, tables_of_results
from gformula.reporting.sections.robustness import robustness

SECTIONS: Registry[Section] = Registry(
    "section",
    [
        Section("Protocol", protocol),
        Section("Who was studied", participants),
        Section("Tables", tables_of_results),
        Section("Figures", result_figures),
        Section("How robust the answer is", robustness),
        Section("Diagnostics", diagnostics),
        Section("Models", models),
        Section("Methods", methods),
        Section("Appendix: records and codes", record_tables),
        Section("To run it again", rerunning),
    ],
)
