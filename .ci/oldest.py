"""Print the oldest release that pyproject.toml allows of each dependency, for pip."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
wanted = project["dependencies"] + extras["numba"] + extras["plot"] + extras["tutorials"]
print(*{requirement.replace(">=", "==") for requirement in wanted})
