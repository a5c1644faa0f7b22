"""Forked and spawned workers, and Ctrl-C, which can only be tested in separate processes."""

import signal
import subprocess
import sys

import pytest

AFTER_THREADS = """
import sys, gymnasium as gym, numpy as np, crw_gym
from baselines import MaxWeight, evaluate

def make():
    return gym.make("crw_gym:CRW-Fig11-v0")

if __name__ == "__main__":
    evaluate(MaxWeight(make()), make())
    kind, context = sys.argv[1:]
    native = gym.make_vec("CRW-Fig11-v0", 2)
    native.reset(seed=0)
    if kind == "gymnasium":
        envs = gym.vector.AsyncVectorEnv([make] * 2, context=context)
        envs.reset(seed=0)
    else:
        from stable_baselines3.common.vec_env import SubprocVecEnv
        envs = SubprocVecEnv([make] * 2, start_method=context)
        envs.seed(0), envs.reset()
    print(all(np.array_equal(envs.step(np.array([a, a]))[0], native.step([a, a])[0]) for a in range(48)))
    envs.close()
"""


def python(*args, **keywords):
    return subprocess.run([sys.executable, *map(str, args)], capture_output=True, text=True, timeout=300, **keywords)


@pytest.mark.parametrize(("kind", "context"), [("gymnasium", "fork"), ("gymnasium", "spawn"), ("sb3", "fork")])
def test_worker_processes_after_a_threaded_evaluation(kind, context, tmp_path, request):
    if kind == "sb3":
        request.getfixturevalue("sb3")
    (tmp_path / "script.py").write_text(AFTER_THREADS)
    done = python(tmp_path / "script.py", kind, context)
    assert done.stdout == "True\n", done.stderr


AROUND_A_FORK = """
import multiprocessing, threading, warnings
import numpy as np
from scipy import optimize
from baselines.infrastructure import parallel
from crw_gym import Network

def ours():
    ring = Network(-np.eye(5), np.eye(5) + np.roll(np.eye(5), 1, axis=0), 0.1)
    loop = Network([[-1, 1], [1, -1]], np.eye(2), 0, initial=1)
    with parallel.one_blas_thread():
        assert ring.load == 0.25 and loop.bounded.all()

def theirs():
    assert optimize.linprog([1, 1], [[-1, -2], [-3, -1]], [-1, -1], options={"threads": 4}).success

def forked(work):
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start(), child.join(60), child.kill()
    print(child.exitcode)

warnings.simplefilter("ignore")
ours()
forked(theirs)
theirs()  # HiGHS refuses this if the thread already has a pool of another size
holder = threading.Thread(target=parallel._blas_lock.__enter__)
holder.start(), holder.join()
forked(ours)
theirs()
"""


def test_a_fork_inherits_no_solver_threads_or_locks_that_it_would_wait_for():
    done = python("-c", AROUND_A_FORK)
    assert (done.stdout, done.returncode) == ("0\n0\n", 0), done.stderr


ENDLESS = """
import signal
from baselines.cli import main

signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background jobs inherit it ignored
raise SystemExit(main(["evaluate", "CRW-Fig11-v0", "--slots", "1e11"]))
"""


def test_ctrl_c_stops_a_fused_run():
    with subprocess.Popen([sys.executable, "-c", ENDLESS], stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "%" in process.stderr.readline()  # it is under way, and would take days
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
        assert "Traceback" not in process.stderr.read()
