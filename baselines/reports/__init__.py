"""Results as files, tables and pictures.

Read `results.py` first: it defines the record, a dictionary with the figures of one agent on one network, from which
everything else here is made. `ranking.py` ranks agents across networks, `tables.py` and `plots.py` present records and
rankings, and `page.py` puts those on an HTML page. `regions.py` stands apart, and draws a policy's decisions. So do
`traces.py`, which draws one run, and `job_times.py` with `time_tails.py`, which show the times of single jobs.
"""
