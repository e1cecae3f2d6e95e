"""Any label can be read in the figures, and the LaTeX tables compile and fit their page."""

import io
import re
import shutil
import subprocess
import warnings

import pandas as pd
import pytest
from matplotlib import pyplot

import gformula as gf
from gformula.analysis.results.writeup import contents_of, text_files
from gformula.reporting.manuscript import as_latex
from tests.helpers import command

CHINESE, NO_FONT_HAS = "立即治疗", "\N{CUNEIFORM SIGN AN OVER AN}"
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


def labelled(result, label):
    return result._with_words(gf.Report(outcome=label, labels={"immediate": label, "cd4": label}))


def has_chinese_font():
    return shutil.which("fc-list") and subprocess.check_output(["fc-list", ":lang=zh-cn"])


@pytest.mark.parametrize("label", ["PM₂.₅ and CD4⁺ ∈ μL", CHINESE])
@pytest.mark.parametrize("plot", ["curves", "forest", "flow", "missingness", "support"])
def test_every_letter_is_drawn(label, plot, result):
    if label == CHINESE and not has_chinese_font():
        pytest.skip("no Chinese font is installed")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        getattr(labelled(result, label), f"plot_{plot}")()
        for kind in ("png", "pdf"):
            pyplot.savefig(io.BytesIO(), format=kind)
    pyplot.close("all")


def test_a_letter_that_no_font_has_is_named(tmp_path):
    pd.DataFrame({"a": [0, 1] * 20, "y": range(40)}).to_csv(tmp_path / "cohort.csv")
    (tmp_path / "analysis.toml").write_text(
        f"""data.file = "cohort.csv"
        outcome = {{ formula = "y ~ a", type = "continuous" }}
        inference.bootstraps = 0
        report.outcome = "PM₂.₅ {NO_FONT_HAS}"
        """,
        "utf-8",
    )
    printed = command("run", tmp_path / "analysis.toml", "--out", tmp_path / "results").output
    assert printed.count(f"No font on this computer has {NO_FONT_HAS}, so") == 1


def faults_in(tables, folder):
    (folder / "paper.tex").write_text(
        r"\documentclass[a4paper]{article}\usepackage{booktabs}\begin{document}\listoftables"
        f"\n{tables}\n"
        r"\end{document}",
        "utf-8",
    )
    line = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    log, with_list = (
        subprocess.run(line, cwd=folder, capture_output=True).stdout.decode("latin1") for _ in "12"
    )
    assert (folder / "paper.pdf").exists()
    return re.findall(r"(?m)^(?:Overfull|.*Float too large).*", log) + re.findall(
        r"(?m)^!.*", with_list
    )


def table(rows, columns, caption="A table."):
    frame = pd.DataFrame(rows, columns=columns)
    frame.attrs["caption"] = caption
    return as_latex(frame)


@needs_latex
def test_the_examples_tables_fit_a4(result, tmp_path):
    view = labelled(result, "CD4⁺ ≥ 350/μL")._view
    tables = text_files(view, contents_of(view))["tables.tex"]
    assert tables.count(r"\begin{table}") >= 8 and faults_in(tables, tmp_path) == []


@needs_latex
def test_wide_and_long_tables_are_set_in_parts(tmp_path):
    names = [f"Start_when_the_count_is_below_{50 * at}" for at in range(14)]
    rows = [[f"Row {at}", *["-12.34 (-23.45 to -10.12)"] * 14] for at in range(40)]
    tables = table(rows, ["Interval", *names]) + table([["W" * 200, "x " * 300]] * 9, ["", "Y"])
    assert faults_in(tables, tmp_path) == []
    assert tables.count("12.34") == 40 * 14


@needs_latex
def test_no_letter_stops_pdflatex(tmp_path):
    blocks = [(0x20, 0x250), (0x300, 0x460), (0x1E00, 0x1F00), (0x2000, 0x2300), (0x6CBB, 0x6CC0)]
    letters = [chr(code) for block in blocks for code in range(*block)]
    rows = [[" ".join(letters[at : at + 12])] for at in range(0, len(letters), 12)]
    assert faults_in(table(rows, ["Letters"], f"μ and {CHINESE}"), tmp_path) == []


def test_scientific_letters_are_spelled_for_pdflatex():
    written = table([["μ Δ PM₂ CD4⁺ é"]], ["Label"])
    assert r"$\mu$ $\Delta$ PM\textsubscript{2} CD4\textsuperscript{+} é" in written
