"""Prints the interpreters on PATH or under pyenv that the project supports, the oldest first."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.specifiers import SpecifierSet

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
supported = SpecifierSet(project["requires-python"])
pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
folders = *map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")
candidates = [
    path
    for folder in folders
    for path in folder.glob("python3*")
    if re.fullmatch(r"python3(\.\d+)?", path.name) and os.access(path, os.X_OK)
]

found = {}
for path in (sys.executable, *candidates):
    answer = subprocess.run([path, "--version"], capture_output=True, text=True).stdout
    # A pre-release has no wheels yet, and a pyenv shim may have no interpreter behind it.
    if (match := re.fullmatch(r"Python ([\d.]+)\s*", answer)) and match[1] in supported:
        found.setdefault(tuple(map(int, match[1].split("."))), path)
print(*(found[version] for version in sorted(found)), sep="\n")
