import io
import itertools
import json
import shutil
import subprocess
import sys

import matplotlib.text
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from PIL import Image

import gformula as gf
from gformula.analysis.results.writeup import contents_of
from gformula.reporting.figures.style import Canvas
from gformula.reporting.view import show_interval
from gformula.topics.base import Drawing
from gformula.topics.protocol import analysis_file
from tests.helpers import command, hiv_analysis, value

AWKWARD = '=1+1 <script>alert("x")</script> & $a_1$ 50% | \\emph{b}'


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def awkward(children, tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    strategies = {AWKWARD: {"art": 1}, "_never": {"art": 0}, "NA": {"art": "month > 0"}}
    words = {
        "title": AWKWARD,
        "outcome": "<b>$death$</b>",
        "time_unit": "$m$",
        "labels": {"cd4": "$\\frac{$"},
    }
    analysis = hiv_analysis(
        strategies=strategies,
        estimation={"reference": "_never"},
        inference={"bootstraps": 6},
        report=words,
        eligible="`<b>` > 1.1",
        alternatives={AWKWARD: {"strategies": {"<b>$": {"art": "month > 1"}}}},
    )
    data = children.assign(**{"<b>": children["age"]})
    return analysis.run(data, out=folder, n_jobs=1), folder


@pytest.fixture(scope="module")
def crowded(children):
    strategies = {
        f"Start treatment as soon as the CD4 count is below {limit} cells": {
            "art": f"start_when(cd4 < {limit})"
        }
        for limit in range(100, 1100, 100)
    }
    estimation = {
        "reference": None,
        "subgroups": ["south"],
        "means": ["cd4"],
        "measures": ["rmst", "nnt", "hazard_ratio"],
    }
    return hiv_analysis(
        strategies=strategies, estimation=estimation, inference={"bootstraps": 6}
    ).run(children, n_jobs=1)


def test_the_folder_holds_what_is_promised_and_no_person(awkward):
    result, folder = awkward
    names = {path.relative_to(folder).as_posix() for path in folder.rglob("*.*")}
    assert {
        "estimates.csv",
        "report.html",
        "manifest.json",
        "replicates/all.npz",
        "manuscript/tables.tex",
    } <= names
    assert {f"figures/distributions.{kind}" for kind in ("pdf", "svg", "png")} <= names
    manifest = json.loads((folder / "manifest.json").read_text("utf-8"))
    assert (manifest["seed"], len(manifest["identity"]["data"]), manifest["versions"]["numpy"]) == (
        1,
        64,
        np.__version__,
    )
    assert max(map(len, result.tables.values())) < 100
    assert (
        "estimator,measure,strategy,reference,subgroup,time,method,estimate,se,lower,upper"
        in (folder / "estimates.csv").read_text()
    )


def test_figures_are_ready_for_a_journal(awkward):
    figures = awkward[1] / "figures"
    for path in figures.glob("*.png"):
        with Image.open(path) as image:
            assert image.info["dpi"][0] == pytest.approx(300, abs=0.1)
            assert round(image.width / 300 * 25.4) in (89, 183)
    assert "Time ($m$)</text>" in (figures / "curves.svg").read_text("utf-8")
    pdf = (figures / "curves.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf


def test_user_text_stays_text(awkward):
    result, folder = awkward
    for name in (
        "report.html",
        "manuscript/tables.html",
        "manuscript/tables.md",
        "figures/curves.svg",
        "figures/alternatives.svg",
    ):
        text = (folder / name).read_text("utf-8")
        assert "<script" not in text and "<b>" not in text and "&lt;script&gt;" in text
    assert "&lt;b&gt; is above 1.1" in (folder / "figures/flow.svg").read_text("utf-8")
    assert "'" + AWKWARD in set(pd.read_csv(folder / "tables/alternatives.csv")["analysis"])
    assert "<script" not in result._repr_html_() and "$a_1$" not in result._repr_html_()
    assert r"\& \$a\_1\$ 50\% \textbar{} \textbackslash{}emph\{b\}" in result.table("latex")
    assert r"\$a\_1\$ 50% \| " in result.table("markdown")
    assert "'" + AWKWARD in set(pd.read_csv(folder / "estimates.csv")["strategy"])


def test_a_saved_result_loads_exactly_and_redraws_without_data(awkward, tmp_path):
    result, folder = awkward
    loaded = gf.load(folder)
    pd.testing.assert_frame_equal(loaded.estimates, result.estimates, check_exact=True)
    for name, table in result.tables.items():
        pd.testing.assert_frame_equal(
            loaded.tables[name],
            table,
            check_exact=True,
            check_dtype=False,
            check_index_type=False,
            check_column_type=False,
        )
    copy = shutil.copytree(
        folder, tmp_path / "copy", ignore=shutil.ignore_patterns("figures", "*.html")
    )
    assert command("report", copy).exit_code == 0
    assert (copy / "report.html").read_bytes() == (folder / "report.html").read_bytes()


@pytest.mark.slow
def test_the_report_opens_offline_without_errors(awkward):
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    address, seen = (awkward[1] / "report.html").as_uri(), []
    with sync_playwright() as playwright:
        page = (
            playwright.chromium.launch(executable_path=chromium)
            .new_context(offline=True)
            .new_page()
        )
        page.on(
            "request",
            lambda request: request.url.startswith((address, "data:")) or seen.append(request.url),
        )
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda what: seen.append(what))
        page.goto(address)
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert page.inner_text("h1") == AWKWARD
        links = page.evaluate("[...document.links].map(link => link.hash)")
        assert [page.inner_text(link) for link in links[1:]] == page.locator("h2").all_inner_texts()
    assert not seen and len(widths) >= 8 and all(widths)


def drawn_texts(figure):
    figure.savefig(io.BytesIO(), format="raw", dpi=100)
    hidden = set()
    for ax in figure.axes:
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            hidden |= {
                tick.label1
                for tick in (*axis.majorTicks, *axis.minorTicks)
                if not low - 1e-9 <= tick.get_loc() <= high + 1e-9
            }
            hidden |= {tick.label1 for tick in axis.majorTicks[len(axis.get_majorticklocs()) :]}
    texts = [
        t
        for t in figure.findobj(matplotlib.text.Text)
        if t.get_visible() and t.get_text().strip() and t not in hidden
    ]
    return [(text.get_text(), text.get_window_extent()) for text in texts]


@pytest.mark.parametrize("which", ["crowded", "result"])
@pytest.mark.slow
def test_no_text_overlaps_or_is_cut_off(which, request):
    view = request.getfixturevalue(which)._view
    for drawing in (item for _, item in contents_of(view) if isinstance(item, Drawing)):
        name, figure = drawing.name, np.ravel(drawing.draw(Canvas(offscreen=True)))[0].figure
        texts = drawn_texts(figure)
        for text, box in texts:
            assert figure.bbox.padded(1).contains(*box.min) and figure.bbox.padded(1).contains(
                *box.max
            ), (name, text)
        for (text, box), (other, other_box) in itertools.combinations(texts, 2):
            assert not box.padded(-0.5).overlaps(other_box.padded(-0.5)), (name, text, other)


def test_curves_show_the_estimates_in_percent_from_zero(result):
    _, ax = pyplot.subplots()
    assert result.plot_curves(ax) is ax
    x, y = ax.lines[2].get_data()
    assert list(x) == [0, 1, 3, 6, 9] and y[0] == 0 == ax.get_ylim()[0]
    assert y[-1] == pytest.approx(100 * value(result, "risk", "deferred", method="von_hippel"))
    assert "600" in [text.get_text() for text in ax.texts]
    colour = ax.lines[2].get_color()
    assert (
        result.plot_contrasts().lines[1].get_color()
        == colour
        == result.plot_forest().lines[2].get_color()
    )


def test_every_plot_method(result, crowded):
    intervals = result.plot_distributions(strategy="deferred").lines[0].get_xdata()
    assert intervals[1] == pytest.approx(
        100 * value(result, "risk_difference", "deferred", "upper", method="von_hippel")
    )
    assert [len(ax.lines) for ax in result.plot_nested()] == [3, 12]
    assert (
        len(result.plot_forest(by="method", strategy="deferred", measure="risk_ratio").get_yticks())
        == 5
    )
    assert list(crowded.plot_thresholds().lines[0].get_xdata()) == list(range(100, 1100, 100))
    assert crowded.plot_curves(variable="cd4").get_ylabel() == "Mean CD4 count"
    assert [
        len(axes)
        for axes in (result.plot_natural_course(), result.plot_support(), result.plot_imputed())
    ] == [5, 3, 4]
    assert result.plot_missingness().get_xlabel() == "Time (months)"
    panels = result.plot_panels(measure="risk_difference", simultaneous=True)
    assert [ax.get_title("left") for ax in panels] == ["natural course", "deferred"]
    assert panels[1].collections[1].get_paths()[0].vertices[:, 1].max() == pytest.approx(
        100 * value(result, "risk_difference", "deferred", "band_upper", method="von_hippel")
    )
    assert "In the file\nn = 600" in [text.get_text() for text in result.plot_flow().texts]
    assert result.plot_alternatives().get_title("left") == "Main analysis: parametric g-formula"
    with pytest.raises(gf.InputError, match="Did you mean 'deferred'"):
        result.plot_distributions(strategy="defered")
    with pytest.raises(gf.InputError, match="Pass thresholds"):
        result.plot_thresholds()


def test_tables_for_a_manuscript(result, crowded):
    assert show_interval(4.68, 4.14, 5.36, 1) == "4.7 (4.1 to 5.4)"
    assert show_interval(-0.01, -0.3, np.nan, 1) == "0.0"
    numbers = [
        100 * value(result, "risk", "deferred", column, method="von_hippel")
        for column in ("estimate", "lower", "upper")
    ]
    for kind in ("markdown", "latex", "html", "text"):
        assert "{:.1f} ({:.1f} to {:.1f})".format(*numbers) in result.table(kind)
    assert "Southern Africa: yes" in repr(crowded) and " to benefit" in repr(crowded)


def test_the_methods_paragraph_says_what_was_run(result, complete_children):
    text = result.methods_text()
    for said in (
        "600 people",
        "risk of death by 9 months",
        "imputed 3 times by expectation",
        "12 bootstrap samples",
        "none failed",
        "Bartlett",
    ):
        assert said in text
    other = (
        hiv_analysis(estimation={"estimator": "sequential"}).run(complete_children).methods_text()
    )
    assert "No values were missing" in other and "sequential" in other and "simulated" not in other


def test_the_report_holds_an_analysis_that_runs_again(children, tmp_path):

    analysis = hiv_analysis(inference=gf.Inference(bootstraps=0, imputations=1))
    bounded = [analysis.variables[0].replace(bounds=[0, np.inf]), *analysis.variables[1:]]
    first = analysis.replace(variables=bounded).run(children)
    (tmp_path / "again.toml").write_text(analysis_file(first._view))
    pd.testing.assert_frame_equal(
        gf.Analysis.from_file(tmp_path / "again.toml").run(children).estimates, first.estimates
    )


def test_matplotlib_is_not_loaded_until_something_is_drawn():
    code = "import sys, gformula.api; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
