import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Kernels stay compiled between runs, but the user's own cache is left alone and no solution is carried over.
CACHE = Path(__file__).parent.parent / ".test_cache"
os.environ |= {"CRW_GYM_CACHE": str(CACHE), "MPLBACKEND": "agg"}
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the workers already fill the cores, and idle threads would spin

settings.register_profile(
    "quick", deadline=None, derandomize=True, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_configure(config):
    if not hasattr(config, "workerinput"):
        for solved in ("optima", "fluid"):
            shutil.rmtree(CACHE / solved, ignore_errors=True)


@pytest.fixture(autouse=True)
def short_search_for_thresholds(request, monkeypatch):
    """Every benchmark of an unknown network tunes thresholds, so only slow tests give that its whole budget."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("baselines.agents.thresholds.search.WORK", 5e8)


@pytest.fixture
def cli(capsys):
    """Runs the command in this process, and gives its status, standard output and standard error."""
    from baselines.cli import main

    def run(*argv):
        try:
            status = main([str(arg) for arg in argv])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def sb3():
    pytest.importorskip("sb3_contrib", reason="needs the rl extra")
    return pytest.importorskip("stable_baselines3")
