"""The waits and sojourns of single jobs, which `job_times` reports.

The law knows only how many packets each queue holds. While jobs are followed, it also notes each move of packets in a
journal (`rollout/journal.py`), and a second kernel reads that journal and moves single jobs likewise. So a run has the
trajectory that it has in `evaluate`.

Read `run.py` first, which measures an agent. The journal is written by `fused.py` for our own policies, and by
`replay.py` for all other agents. `following.py` reads it. It keeps the jobs in the lines of `lines.py`, and counts
their times in the histograms of `tally.py`, from which `distribution.py` makes estimates. `cohort.py` sets all this up
for one replication.
"""
