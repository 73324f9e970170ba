"""Print pip constraints that hold each dependency in pyproject.toml at its lower bound."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dev"]:
    # A constraint may not name extras, such as jsonargparse[signatures].
    if bounded := re.match(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement):
        print("==".join(bounded.groups()))
