"""Prints pip constraints that pin every dependency to the oldest version allowed."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["learners"], *extras["cluster"]):
    if ">=" in requirement:
        print(requirement.partition(",")[0].replace(">=", "=="))
