"""Print pip constraints that hold each package that users install at its lower bound."""

import re
import tomllib
from pathlib import Path

_FOR_CONTRIBUTORS = ("benchmark", "dev")

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
requirements = project["dependencies"] + [
    each for extra in extras if extra not in _FOR_CONTRIBUTORS for each in extras[extra]
]
for requirement in requirements:
    if requirement.startswith(f"{project['name']}["):  # an extra that only gathers others
        continue
    bounded = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)(?:,[^;]*)?(;.*)?", requirement)
    if bounded is None:
        raise SystemExit(f"{requirement} has no lower bound to test; write it as NAME>=VERSION")
    print("{}=={}{}".format(*bounded.groups("")))
