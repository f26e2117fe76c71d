"""Print the oldest version of each dependency that pyproject.toml allows, as pip reads them."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["cluster"], *extras["gym"]):
    print(requirement.replace(">=", "=="))
