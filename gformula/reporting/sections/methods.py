"""What was done, and how to do it again."""

from collections.abc import Iterator

import tomli_w

from gformula.reporting.methods import methods_paragraph
from gformula.reporting.sections.base import Content, Listing, Text, Verbatim
from gformula.reporting.view import View
from gformula.spec.data import DataSettings


def methods(view: View) -> Iterator[Content]:
    paragraph, references = methods_paragraph(view)
    yield Text(paragraph)
    yield Listing(references, numbered=True)


def rerunning(view: View) -> Iterator[Content]:
    yield Text(
        "Save the text below as `analysis.toml` beside the data, and run "
        "`gformula run analysis.toml --out results`.\n"
        "Anything shown in <angle brackets> was given in Python, and needs that program.",
        literal=False,
    )
    yield Verbatim(analysis_file(view))
    yield Text(
        f"Hash of the data as analysed (SHA-256): `{view.manifest.identity['data']}`", literal=False
    )
    versions = ", ".join(f"{name} {version}" for name, version in view.manifest.versions.items())
    yield Text(f"Versions: {versions}")


def analysis_file(view: View) -> str:
    """The analysis as TOML, with the seed that was used."""
    analysis = view.manifest.analysis
    data = {key: value for key, value in analysis.items() if key in DataSettings.model_fields}
    rest = {key: value for key, value in analysis.items() if key not in data}
    rest["inference"] = rest.get("inference", {}) | {"seed": view.manifest.seed}
    return tomli_w.dumps({"data": data, **rest})
