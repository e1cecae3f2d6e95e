"""A new part is one file, and one entry in its registry."""

import html
import shutil
from contextlib import contextmanager

import pandas as pd
import pytest

import gformula as gf
from gformula.analysis.cohort import robustness
from gformula.analysis.cohort.robustness.base import Rerun
from gformula.estimators.cohort import ESTIMATORS
from gformula.imputation.cohort import IMPUTERS
from gformula.topics import TOPICS
from gformula.topics.base import Topic, tells_of_nobody
from tests.helpers import hiv_analysis
from tests.parts.toy_estimator import Crude
from tests.parts.toy_imputer import Median
from tests.parts.toy_topic import HEAD_COUNT

TOYS = {"estimation": {"estimator": ["parametric", "crude"]}, "imputation": {"method": "median"}}


@contextmanager
def toys_registered():
    entries = [(ESTIMATORS, Crude), (IMPUTERS, Median), (TOPICS, HEAD_COUNT)]
    for registry, part in entries:
        registry.add(part)
    try:
        yield
    finally:
        for registry, part in entries:
            registry.remove(part.name)


@pytest.fixture(scope="module")
def saved(children, tmp_path_factory):
    folder = tmp_path_factory.mktemp("toys")
    with toys_registered():
        result = hiv_analysis(inference={"bootstraps": 8}, **TOYS).run(
            children, out=folder, n_jobs=2
        )
        return result, folder, result.methods_text()


@pytest.mark.slow
def test_toys_reach_the_estimates(saved, children):
    result, first = saved[0], children.query("month == 0")
    crude = result.estimates.query("estimator == 'crude' and measure == 'risk'")
    assert (crude["lower"] < crude["upper"]).all()
    position = result.replicates.names.index("crude / risk / immediate / 6")
    assert result.replicates.imputed[0, position] == pytest.approx((first["died"] == 1).mean())
    imputed = result.tables["imputed_values"].query("variable == 'haz' and source == 'imputed'")
    assert imputed.set_index("statistic")["value"]["mean"] == pytest.approx(first["haz"].median())


@pytest.mark.slow
def test_toys_reach_the_report_and_the_methods_paragraph(saved):
    _, folder, methods = saved
    page = (folder / "report.html").read_text("utf-8")
    for text in (methods, html.unescape(page)):
        assert "We counted death crudely [2]." in text and "A book on counting." in text
        assert "were imputed twice by each column's median." in text
    assert "Heads were counted." in page and "There were &lt;600&gt; people." in page
    assert ">crude</td>" in page and (folder / "figures/head_count.pdf").exists()
    assert "Parametric g-formula and crude share" in (folder / "summary.txt").read_text("utf-8")


@pytest.mark.slow
def test_the_folder_opens_without_the_toys_and_their_files_do_not_outlive_a_rerun(
    saved, children, tmp_path
):
    folder = shutil.copytree(saved[1], tmp_path / "again")
    methods = gf.load(folder).methods_text()
    assert "our own estimator, crude" in methods and "our own method, median" in methods
    theirs = [folder / "tables/crude_counts.csv", folder / "figures/head_count.svg"]
    users = [folder / "tables/mine.csv", folder / "figures/curves_final.png"]
    for path in users:
        path.write_text("mine")
    assert all(path.exists() for path in theirs)
    hiv_analysis().run(children, out=folder, overwrite=True, n_jobs=1)
    assert not any(path.exists() for path in theirs) and all(path.exists() for path in users)


def test_an_imputer_is_never_given_a_key_that_it_would_ignore(children):
    with toys_registered(), pytest.raises(gf.InputError, match="'delta' needs method = \"joint\","):
        hiv_analysis(sensitivity={"variable": "waz", "deltas": [1]}, **TOYS).check(children)


def test_a_topic_cannot_be_declared_without_a_rule():
    with pytest.raises(TypeError, match="rule"):
        Topic("mine")
    with pytest.raises(TypeError, match="rule on small counts"):
        Topic("mine", None)


def test_an_estimators_table_passes_through_its_topics_rule(complete_children):
    with toys_registered():
        analysis = hiv_analysis(estimation=TOYS["estimation"], report={"min_count": 7})
        assert analysis.run(complete_children).tables["crude_counts"]["people"].item() == 602


def test_an_estimators_table_without_a_topic_is_an_error(complete_children, tmp_path):
    with toys_registered():
        TOPICS.remove(HEAD_COUNT.name)
        with pytest.raises(LookupError, match="'crude_counts' belongs to no topic"):
            hiv_analysis(estimation=TOYS["estimation"]).run(complete_children, out=tmp_path)
        TOPICS.add(HEAD_COUNT)
    assert not list(tmp_path.rglob("*.csv"))


@pytest.mark.parametrize(
    "key", ["mine", Topic("mine", tells_of_nobody), Topic("flow", tells_of_nobody)]
)
def test_a_reruns_table_without_a_registered_topic_is_an_error(
    key, complete_children, tmp_path, monkeypatch
):
    class Leaking(Rerun):
        def run(self, run, found):
            found.tables[key] = pd.DataFrame({"people": [1]})

    monkeypatch.setattr(robustness, "KINDS", (Leaking,))
    with pytest.raises(LookupError, match="topic"):
        hiv_analysis().run(complete_children, out=tmp_path, n_jobs=1)
    assert not list(tmp_path.rglob("*.csv"))
