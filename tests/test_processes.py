"""What only separate processes can show."""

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
