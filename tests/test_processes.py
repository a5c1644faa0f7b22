"""What only separate processes can show."""

import os
import shutil
import signal
import subprocess
import sys

import plain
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


@pytest.mark.parametrize("context", ["fork", "spawn"])
@pytest.mark.parametrize("kind", ["gymnasium", "sb3"])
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


def test_kernels_follow_edits_and_need_no_writable_folder(tmp_path):
    package = shutil.copytree(
        plain.ROOT / "crw_gym", tmp_path / "crw_gym", ignore=shutil.ignore_patterns("__pycache__")
    )
    header = "from crw_gym.jit import inline, kernel\n"
    (package / "outer.py").write_text(
        f"{header}from crw_gym.inner import inner\n@kernel\ndef outer():\n    return inner()"
    )

    def answer(value, cache):
        (package / "inner.py").write_text(f"{header}@inline\ndef inner():\n    return {value}")
        code = "from crw_gym.outer import outer; print(outer(), len(outer.stats.cache_hits))"
        return python("-Bc", code, cwd=tmp_path, env=os.environ | {"CRW_GYM_CACHE": str(cache)}).stdout.split()

    assert [answer(value, tmp_path / "cache") for value in (1, 1, 2)] == [["1", "0"], ["1", "1"], ["2", "0"]]
    assert answer(3, package / "outer.py" / "impossible") == ["3", "0"]
    assert not list(package.rglob("__pycache__"))  # nothing is written to the install folder
