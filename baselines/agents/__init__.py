"""Makes agents from specs, which are the strings that `load_agent` and the command's `--agent` take.

Read `loading.py` first. It passes a built-in name to `names.py`, a `module:factory` to `factories.py`, and a
Stable-Baselines3 zip to `sb3_zip.py`. `tuning.py` chooses the settings of the tuned MaxWeight policies,
`fluid.py` those with the fluid h0, and `thresholds/` the rule of `threshold-tuned`. `guarded.py` gives any agent a
stable policy to fall back on. `tracks.py` labels agents as model-based or model-free.
"""

from baselines.agents.loading import load_agent
from baselines.agents.names import AGENTS

__all__ = ["AGENTS", "load_agent"]
