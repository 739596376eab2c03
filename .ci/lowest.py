"""Print pip constraints that hold each declared dependency at its lowest version."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["plot"], *extras["pandas"]):
    if not re.fullmatch(r"[\w-]+>=[\d.]+", requirement):
        raise SystemExit(f"{requirement}: expected a lower bound alone, which CI can then test")
    print(requirement.replace(">=", "=="))
