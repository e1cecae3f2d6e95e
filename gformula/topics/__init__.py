"""Every table of a result, each with its rule on small counts, its messages and its exhibits.

A new table is one `Topic`, and one entry in `TOPICS`.
"""

from collections.abc import Iterator

import pandas as pd

from gformula.messages import Message
from gformula.registry import Registry
from gformula.reporting.view import View
from gformula.topics.agreement import ESTIMATOR_DIFFERENCES
from gformula.topics.alternatives import ALTERNATIVES
from gformula.topics.balance import BALANCE
from gformula.topics.base import Exhibit, Guard, Replication, Section, Study, Tables, Topic
from gformula.topics.best import BEST
from gformula.topics.bookkeeping import FAILURES, MESSAGES, RESEMBLANCE
from gformula.topics.coefficients import COEFFICIENTS
from gformula.topics.curves import CURVES
from gformula.topics.estimates import ESTIMATES, SIMULATION_ERROR
from gformula.topics.flow import FLOW
from gformula.topics.follow_up import FOLLOW_UP
from gformula.topics.missing import CONVERGENCE, IMPUTATION_MODELS, IMPUTED_VALUES, MISSINGNESS
from gformula.topics.model_checks import MODEL_CHECKS
from gformula.topics.natural_course import NATURAL_COURSE_TOPIC
from gformula.topics.participants import BASELINE, PERSON_TIME
from gformula.topics.population import OF_THE_POPULATION
from gformula.topics.protocol import PROTOCOL
from gformula.topics.records import CODE_LISTS, RECORDS
from gformula.topics.sensitivity import FINER_GRID, SENSITIVITY
from gformula.topics.structural import MSM_COEFFICIENTS
from gformula.topics.subgroups import SUBGROUP_DIFFERENCES, SUBGROUPS
from gformula.topics.support import SUPPORT
from gformula.topics.weights import STABILISED_WEIGHTS, WEIGHTS

# Their order is that of their messages, and of their exhibits where those leave it open.
TOPICS: Registry[Topic] = Registry(
    "topic",
    [
        # Who was studied
        *(FLOW, *OF_THE_POPULATION, BASELINE, PERSON_TIME, RECORDS, CODE_LISTS),
        # The fit to the original data
        *(COEFFICIENTS, FOLLOW_UP, SUPPORT, NATURAL_COURSE_TOPIC),
        *(WEIGHTS, BALANCE, STABILISED_WEIGHTS),
        # The estimates
        *(ESTIMATOR_DIFFERENCES, ESTIMATES, CURVES, MSM_COEFFICIENTS, BEST),
        *(SUBGROUPS, SUBGROUP_DIFFERENCES, SIMULATION_ERROR),
        # The reruns
        *(ALTERNATIVES, SENSITIVITY, FINER_GRID, MODEL_CHECKS),
        # The imputation, and the run itself
        *(MISSINGNESS, IMPUTED_VALUES, IMPUTATION_MODELS, CONVERGENCE),
        *(FAILURES, MESSAGES, PROTOCOL, RESEMBLANCE),
    ],
)


def topic_called(name: str) -> Topic:
    """Find the topic of a table that has only a name, as an estimator's does."""
    if name not in TOPICS:
        raise LookupError(
            f"the table '{name}' belongs to no topic, so it has no rule on small counts. Add a "
            "Topic of that name to TOPICS."
        )
    return TOPICS[name]


def first_tables(study: Study) -> Tables:
    """Make the tables of the fit to the original data, with any that an estimator has made."""
    made = {topic: topic.make(study) for topic in TOPICS.values() if topic.make}
    for found in study.diagnostics.findings.values():
        made |= {topic_called(name): table for name, table in found.tables.items()}
    return {topic: table for topic, table in made.items() if table is not None}


def derived_tables(study: Study, replication: Replication) -> Tables:
    """Make the tables that come from the replicates."""
    made = {topic: topic.derive(study, replication) for topic in TOPICS.values() if topic.derive}
    return {topic: table for topic, table in made.items() if table is not None}


def messages_about(tables: Tables, study: Study) -> Iterator[Message]:
    """Give the messages that these tables call for."""
    for topic in TOPICS.values():
        if topic.check and len(tables.get(topic, ())):
            yield from topic.check(tables[topic], study)


def released(guard: Guard) -> dict[str, pd.DataFrame]:
    """Apply each of the guard's tables' own rule, and give them by name, as a result holds them."""
    for topic in guard.tables:
        if not isinstance(topic, Topic) or topic_called(topic.name) is not topic:
            raise LookupError(f"a table must be filed under its registered topic, not {topic!r}.")
    return {
        topic.name: topic.rule(table, guard) if len(table) else table
        for topic, table in guard.tables.items()
    }


def exhibits_of(view: View) -> list[Exhibit]:
    """List what a reader is shown of this result, in the report's order."""
    exhibits = [
        exhibit
        for topic in TOPICS.values()
        for exhibit in topic.exhibits
        if len(view[topic]) or not exhibit.needs_rows
    ]
    return sorted(exhibits, key=lambda one: (list(Section).index(one.section), one.order))
