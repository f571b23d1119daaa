"""Print the oldest release that pyproject.toml allows of each dependency, for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
names = "numba", "plot", "dask", "tutorials"
wanted = project["dependencies"] + [each for name in names for each in extras[name]]
print(*{requirement.replace(">=", "==") for requirement in wanted})
