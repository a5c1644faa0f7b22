"""Run tests with each dependency at its lower bound in pyproject.toml, in .venv-lowest.

python3 scripts/check_lowest.py         # a tour of the product, as in CI
python3 scripts/check_lowest.py tests   # arguments go to pytest

It leaves out the rl extra, whose PyTorch is large. Run it with Python 3.11: some of these releases are older than
later Pythons.
"""

import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv-lowest"
PYTHON = VENV / ("Scripts" if os.name == "nt" else "bin") / "python"


def pins() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = [line for extra, lines in project["optional-dependencies"].items() if extra != "rl" for line in lines]
    bounds = (re.match(r"([\w.-]+).*>=\s*([\d.]+)", line) for line in project["dependencies"] + extras)
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


if __name__ == "__main__":
    print("The lowest set:", *pins(), flush=True)
    if not VENV.exists():
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    pip = ["pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile", "--editable", ".[test]", *pins()]
    # Old releases use what the newest releases of their own dependencies have deprecated.
    pytest = ["pytest", "-q", "-W", "ignore::DeprecationWarning", *(sys.argv[1:] or ["--slow", "tests/test_tour.py"])]
    sys.exit(subprocess.call([PYTHON, "-m", *pip], cwd=ROOT) or subprocess.call([PYTHON, "-m", *pytest], cwd=ROOT))
