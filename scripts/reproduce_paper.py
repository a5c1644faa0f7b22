"""Run the paper's experiments again: python scripts/reproduce_paper.py [--out DIR]."""

import sys

from baselines.cli import main

sys.exit(main(["reproduce", "--out", "runs/paper", *sys.argv[1:]]))
