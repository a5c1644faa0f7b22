"""Tune the rules of `threshold-tuned` for the catalogue, and write them into the package.

    python scripts/make_thresholds.py                  # the ids that have no rule for their present rates and costs
    python scripts/make_thresholds.py Tandem NModel    # these ids, whether they have one or not

An id takes about half a minute of one core. The file is written after each, so an interrupted call goes on where it
stopped. After a change to the search, delete baselines/data/thresholds.json first.
"""

import json
import sys
import time

from baselines.agents.thresholds.search import tune_thresholds
from baselines.agents.thresholds.shipped import FORMAT, SHIPPED, entry_for, shipped_entries, shipped_rule
from baselines.environments import model_for
from baselines.policy.threshold import ThresholdPolicy
from crw_gym.files import write_atomically
from crw_gym.network.catalogue import CATALOGUE

if __name__ == "__main__":
    entries = {entry["env"]: entry for entry in shipped_entries().values()}
    chosen = [f"CRW-{name}-v0" for name in sys.argv[1:]]
    for env_id in chosen or [env_id for env_id in CATALOGUE if shipped_rule(model_for(env_id)) is None]:
        model, began = model_for(env_id), time.process_time()
        entries[env_id] = entry_for(env_id, model, rule := tune_thresholds(model))
        lines = ",\n".join(json.dumps(entries[known]) for known in CATALOGUE if known in entries)  # one for each id
        write_atomically(SHIPPED, f'{{"format": {FORMAT}, "rules": [\n{lines}\n]}}\n')
        print(f"{env_id}, in {time.process_time() - began:.0f} CPU-seconds:", flush=True)
        print(ThresholdPolicy(model, rule), end="\n\n", flush=True)
