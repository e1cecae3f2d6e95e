"""A new part is one file, and one entry in its registry."""

import html
import shutil
from contextlib import contextmanager

import pytest

import gformula as gf
from gformula.estimators.cohort import ESTIMATORS
from gformula.imputation.cohort import IMPUTERS
from gformula.reporting.sections import SECTIONS
from tests.helpers import hiv_analysis
from tests.parts.toy_estimator import Crude
from tests.parts.toy_imputer import Median
from tests.parts.toy_section import HEAD_COUNT

TOYS = {"estimation": {"estimator": ["parametric", "crude"]}, "imputation": {"method": "median"}}


@contextmanager
def toys_registered():
    entries = [(ESTIMATORS, Crude), (IMPUTERS, Median), (SECTIONS, HEAD_COUNT)]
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
    assert ">Head count</h2>" in page and "There were &lt;600&gt; people." in page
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
