"""Print each dependency of `pyproject.toml` pinned to its lower bound, as a requirements file."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    with (Path(__file__).parents[1] / "pyproject.toml").open("rb") as file:
        dependencies = tomllib.load(file)["project"]["dependencies"]
    for dependency in dependencies:
        print(re.sub(r">=([\w.]+)[^;]*", r"==\1", dependency))
