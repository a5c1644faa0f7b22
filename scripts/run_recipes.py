"""Run the recipes of docs/how-to/libraries.md. Arguments choose some of them, as in `rllib minari`."""

import os
import re
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

import platformdirs

PAGE = Path(__file__).resolve().parent.parent / "docs/how-to/libraries.md"
PACKAGES = ["gymnasium", "torch", "stable-baselines3", "sb3-contrib", "tianshou", "torchrl", "ray", "minari"]
LOCAL_RAY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this keeps it on the loopback address
}

# Around each recipe: every action that reaches `step` is held against its mask. The exceptions are the random actions
# with which an evaluation first tries a stack of wrappers, as those are not the agent's.
WATCH = """
import crw_gym, numpy, traceback
from baselines.evaluation.wrappers import trial

allowed = []

def watched(step):
    def watched_step(env, actions):
        if not any(frame.f_globals is vars(trial) for frame, _ in traceback.walk_stack(None)):
            masks = numpy.atleast_2d(env.action_masks())
            allowed.extend(masks[numpy.arange(len(masks)), actions])
        return step(env, actions)
    return watched_step

for kind in crw_gym.CRWEnv, crw_gym.CRWVectorEnv:
    kind.step = watched(kind.step)
"""
VERDICT = """
print(f"{len(allowed):,} actions, of which {allowed.count(False)} were masked")
raise SystemExit(not all(allowed))
"""


def recipes() -> dict[str, str]:
    """Each section's code, after that of the page's start, by the first word of its heading."""
    sections = PAGE.read_text("utf-8").split("\n## ")
    start, *codes = ("".join(re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)) for text in sections)
    return {text.split()[0].lower(): start + code for text, code in zip(sections[1:], codes, strict=True) if code}


def succeeds(code: str) -> bool:
    """Whether the code runs, with a new folder as its home, so that no data set or log is left behind."""
    cache = os.environ.get("CRW_GYM_CACHE") or platformdirs.user_cache_dir("crw-gym")
    with tempfile.TemporaryDirectory() as home:
        # Without this file Ray asks the clouds' metadata addresses where it runs, even with statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n", "utf-8")
        Path(home, "recipe.py").write_text(WATCH + code + VERDICT, "utf-8")
        folders = {"HOME": home, "USERPROFILE": home, "MINARI_DATASETS_PATH": home, "CRW_GYM_CACHE": cache}
        return subprocess.call([sys.executable, "recipe.py"], cwd=home, env=os.environ | LOCAL_RAY | folders) == 0


def version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "is not installed"


if __name__ == "__main__":
    codes, failed = recipes(), []
    if unknown := set(sys.argv[1:]) - codes.keys():
        sys.exit(f"There is no recipe for {', '.join(unknown)}. Choose from: {', '.join(codes)}.")
    print(", ".join(f"{package} {version(package)}" for package in PACKAGES))
    for name in sys.argv[1:] or codes:
        print(f"\n{name}", flush=True)
        if not succeeds(codes[name]):
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}." if failed else 0)
