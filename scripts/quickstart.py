"""Set crw-gym up in .venv, with nothing but Python, and use it.

python3 scripts/quickstart.py        # compares the paper's policies with learned ones and the optimum, on two networks
python3 scripts/quickstart.py test   # runs the tests; further arguments go to pytest, such as --slow
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
NETWORKS = ["CRW-Fig11-v0", "CRW-Tandem-v0"]
AGENTS = ["maxweight", "h-maxweight-exp", "h-maxweight-log", "mu-maxweight", "trained-ppo", "trained-field"]


def install(target: str) -> None:
    """Install the project, unless that was done for the present pyproject.toml."""
    stamp, wanted = VENV / f"installed{target}", (ROOT / "pyproject.toml").read_bytes()
    if stamp.exists() and stamp.read_bytes() == wanted:
        return
    print(f"Installing into {VENV}. The first run also compiles the kernels.", file=sys.stderr)
    if not any(BIN.glob("pip*")):
        venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
    pip = [str(BIN / "python"), "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", target]
    if subprocess.call(pip, cwd=ROOT):
        sys.exit("The installation failed, for the reason above. It needs Python 3.11 or later, and a network.")
    stamp.write_bytes(wanted)


if __name__ == "__main__":
    if sys.argv[1:2] == ["test"]:
        install(".[test]")
        # Neighbouring tests need the same kernels, so each worker takes a stretch of its own.
        workers = ["--numprocesses=auto", "--maxprocesses=4", "--dist=worksteal"]
        command = [str(BIN / "python"), "-m", "pytest", "-q", *workers, *sys.argv[2:]]
    else:
        install(".")
        command = [str(BIN / "crw-gym"), "evaluate", *NETWORKS, *(sys.argv[1:] or ["--precision", "0.002"])]
        command += [f"--agent={name}" for name in AGENTS]
    sys.exit(subprocess.call(command, cwd=ROOT))
