"""All that the folders of earlier versions need in order to open. Nothing else knows of them."""

import re
from pathlib import Path
from typing import Any

from gformula.disk import read

REPORT, REPORT_MARK = "report.html", "gformula run analysis.toml --out results"
BESIDE_THE_REPORT = (
    "summary.txt",
    *(f"manuscript/{name}" for name in ("tables.md", "tables.tex", "tables.html", "methods.txt")),
)


def upgraded(manifest: dict[str, Any]) -> dict[str, Any]:
    """Fill in what the manifest of an earlier version lacks, from what it does say."""
    if "messages" not in manifest:  # before 0.3, they had no code or severity
        manifest = manifest | {
            "messages": [
                *(_unranked("warning", "biased", text) for text in manifest.get("warnings", ())),
                *(_unranked("note", "note", text) for text in manifest.get("notes", ())),
            ]
        }
    if manifest.get("facts"):
        manifest = manifest | {"facts": _upgraded_facts(manifest["facts"], manifest["analysis"])}
    return manifest


def _unranked(kind: str, severity: str, text: str) -> dict[str, str]:
    return {"code": f"unranked_{kind}", "severity": severity, "text": text}


def _upgraded_facts(facts: dict[str, Any], analysis: dict[str, Any]) -> dict[str, Any]:
    """Supply the facts that the methods and the protocol have read since version 0.3."""
    if "set_once" in facts:
        return facts
    fixed, has_one_time = set(facts.get("fixed_treatments", ())), len(facts["times"]) == 1
    learner = bool(analysis.get("censoring", {}).get("learner"))
    # An outcome that is measured once used to be listed among the covariates.
    not_covariates = {facts["outcome"]} - set(facts.get("time_varying", ()))
    return facts | {
        "set_once": [
            name
            for name, rules in analysis.get("strategies", {}).items()
            if rules and (has_one_time or set(rules) <= fixed)
        ],
        "exits": [{"name": "any censoring", "columns": [], "learner": learner}],
        "adjusted_for": {
            estimator: [column for column in columns if column not in not_covariates]
            for estimator, columns in facts.get("adjusted_for", {}).items()
        },
    }


def files_of_the_report(folder: Path) -> list[str]:
    """List the files that came with a report of version 0.1, which kept no record of them."""
    page = read(folder / REPORT).decode("utf-8", "replace") if (folder / REPORT).is_file() else ""
    if REPORT_MARK not in page:
        return []
    figures = re.findall(r"<code>(figures/\w+)</code></figcaption>", page)
    drawn = [f"{name}.{kind}" for name in figures for kind in ("png", "pdf", "svg")]
    return [REPORT, *BESIDE_THE_REPORT, *drawn]
