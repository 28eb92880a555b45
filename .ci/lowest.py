"""Print, as exact requirements, the lowest versions that pyproject.toml allows users."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["plot"], *extras["arviz"]):
    print(requirement.replace(">=", "=="))
