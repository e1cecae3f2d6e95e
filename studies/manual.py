"""python -m studies.manual [PAGE ...]: run the manual's code, and renew its outputs and figures.

A comment before a block says what it is: `file: NAME`, `not run`, or the `output` of the block
before. One before an image says that it is the last `figure` drawn, or the file `figure: PATH`.
"""

import re
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

import gformula as gf

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PART = re.compile(
    r"(?:<!-- (?P<remark>[^>]*) -->\n)?"
    r"(?:```(?P<language>\w+)\n(?P<code>.*?)```|!\[[^]]*\]\((?P<image>[^)]*)\))",
    re.DOTALL,
)
NEXT_STEP, FIGURE_DPI = "\f", 170


def run_page(page: Path, folder: Path) -> list[str]:
    """What each block marked as output should hold. Figures are left in the folder."""
    # The README's commands start from a user's Stata file.
    gf.examples.hiv_cohort(400).to_stata(folder / "cohort.dta", write_index=False)
    steps, shown = [], []
    for part in PART.finditer(page.read_text("utf-8")):
        remark = part["remark"] or ""
        if remark == "output":
            shown.append(len(steps) - 1)
        elif remark == "not run":
            compile(part["code"], page.name, "exec")
        elif step := _as_python(part, remark):
            steps.append(step)
    if not steps:
        return []
    script = f"\nprint(end={NEXT_STEP!r})\n".join(steps)
    (folder / "page.py").write_text(script, "utf-8")
    command = [sys.executable, "-u", "-X", "utf8", "page.py"]
    done = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, encoding="utf-8", check=True)
    printed = done.stdout.split(NEXT_STEP)
    return [re.sub(r" +\n", "\n", printed[index]).strip("\n") + "\n" for index in shown]


def _as_python(part: re.Match, remark: str) -> str:
    if remark.startswith("file: "):
        path = remark.removeprefix("file: ")
        return f"__import__('pathlib').Path({path!r}).write_text({part['code']!r}, 'utf-8')"
    if remark.startswith("figure"):
        name, path = Path(part["image"]).name, remark.partition(": ")[2]
        if path:
            return f"__import__('shutil').copy({path!r}, {name!r})"
        return f"__import__('matplotlib.pyplot').pyplot.savefig({name!r}, dpi=300)"
    if part["language"] == "console":
        lines = (
            shlex.split(line.removeprefix("$ ").removeprefix("python -m "))
            for line in part["code"].splitlines()
        )
        commands = ([sys.executable, "-m", *words] for words in lines)
        return "\n".join(
            f"__import__('subprocess').run({command!r}, check=True)" for command in commands
        )
    return part["code"] if part["language"] == "python" else ""


def written_outputs(page: Path) -> list[str]:
    parts = PART.finditer(page.read_text("utf-8"))
    return [part["code"] for part in parts if part["remark"] == "output"]


def renew(page: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        outputs = iter(run_page(page, Path(folder)))

        def renewed(part: re.Match) -> str:
            if part["remark"] == "output":
                return f"<!-- output -->\n```text\n{next(outputs)}```"
            if (part["remark"] or "").startswith("figure"):
                with Image.open(Path(folder, Path(part["image"]).name)) as image:
                    size = tuple(side * FIGURE_DPI // 300 for side in image.size)
                    smaller = image.convert("RGB").resize(size, Image.Resampling.LANCZOS)
                    smaller.save(page.parent / part["image"], optimize=True)
            return part[0]

        page.write_text(PART.sub(renewed, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for page in PAGES:
        if page.stem in sys.argv[1:] or not sys.argv[1:]:
            renew(page)
