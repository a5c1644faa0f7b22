"""Tune the MaxWeight families on the catalogue, and write the settings that ship with the package.

It takes about half an hour on one core. Settings that are still valid are kept, so an interrupted call goes on
where it stopped. Delete the file to tune everything again.
"""

import itertools
import time

from baselines.agents.tuned import FAMILIES, FORMAT, SHIPPED, settings_key, shipped_entries, tuned_maxweight
from baselines.environments import model_for
from baselines.infrastructure.files import to_json
from baselines.policy import NotApplicable
from crw_gym.files import write_atomically
from crw_gym.network.catalogue import CATALOGUE

if __name__ == "__main__":
    entries = {(entry["env"], entry["agent"]): entry for entry in shipped_entries()}
    for env, name in itertools.product(CATALOGUE, FAMILIES):
        model, began = model_for(env), time.process_time()
        if (key := settings_key(name, model)) == entries.get((env, name), {}).get("key"):
            continue
        try:
            settings = vars(tuned_maxweight(name, model))["tuning"]
        except NotApplicable as reason:
            print(f"{name} on {env}: {reason}", flush=True)
            continue
        print(f"{name} on {env}: {settings} in {time.process_time() - began:.1f} CPU-seconds", flush=True)
        entries[env, name] = {"env": env, "agent": name, "key": key, "settings": settings}
        write_atomically(SHIPPED, to_json({"format": FORMAT, "agents": list(entries.values())}))
