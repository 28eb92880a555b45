"""Print, as exact requirements, the lowest versions that pyproject.toml allows users."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
chosen = (line for name in ("plot", "arviz", "mesh", "xarray") for line in extras[name])
for requirement in (*project["dependencies"], *chosen):
    if not requirement.startswith("jaxgmrf"):
        print(requirement.replace(">=", "=="))
