"""Rollouts of our own policies, in which the policy and the law run together in one compiled loop.

Read `fused.py` first: its `Rollout` is what evaluation and training use. It shares the replications out among threads
(`state.py`) and picks one of two loops. `general.py` runs any policy on any network, helped by `transition_cache.py`.
`event_skipping.py` is faster on separate stations under exclusive events, and uses `stations.py` and `job_streams.py`.
It runs only field policies, so `classic_fields.py` writes priority and longest queue first in that form.
`crw_gym/env/shortcuts.py` says which networks may take which of these faster paths. `journal.py` serves the
runs that follow single jobs.
"""

from baselines.evaluation.rollout.fused import Rollout, Segment, fuses

__all__ = ["Rollout", "Segment", "fuses"]
