"""The kernel that reads a journal, and moves single jobs as the law moved packets.

The law has decided how many packets move, and where to. What is left to decide is which ones:

- A server that starts takes the job that has been in its queue longest, and one that stops puts its job back.
- In a pool, the job that completes is a random one of those in service, and the youngest is the one to be interrupted.
  If service times have memory, the law knows each server's progress, and the jobs keep to their servers.
- The job that abandons is a random one of those that wait.

With m queues, line i has the jobs that wait in queue i, and line m + i those that are on their way from it to another
queue. Line 2m + k has the jobs in service for entry k of `Routes.takes`, server by server. Histogram i is for the wait
in queue i, and histogram m is for jobs that were turned away before they reached any queue. `now` is a time in slots.
"""

from typing import NamedTuple

from baselines.evaluation.jobs.lines import (
    UNKNOWN,
    Job,
    Lines,
    copy_job,
    insert_in_order,
    job_at,
    length,
    pop_back,
    pop_front,
    push_back,
    remove,
    swap,
)
from baselines.evaluation.jobs.tally import Tally, count_time
from baselines.evaluation.rollout.journal import ENTRIES, FIRST, LAST, TIME, Journal
from crw_gym.checks import Array
from crw_gym.jit import Index, Sparse, column, inline, kernel, short_range, signed, subroutine
from crw_gym.law.distributions import slot_rng
from crw_gym.law.moves import ABANDON, ARRIVE, COMPLETE, OVERFLOW, REJECT, RUN, SWAP, TRANSFER, Move
from crw_gym.law.sampling import uniform_integer
from crw_gym.law.state import EXIT

_NEW = 2**62  # the time of entry of an activity's output, until it has taken a job


class Routes(NamedTuple):
    """The ways of jobs through a network. The matrices leave out the queues of tokens and stock."""

    holds_jobs: Array  # (m,) bool
    origin: Array  # (m,) the histogram for the sojourns of the jobs that enter at each queue
    takes: Sparse  # a column per activity, with the jobs that one completion takes
    gives: Sparse  # and those that it adds, apart from random routing
    takers: Sparse  # a column per queue, whose rows are the activities that take from it, the preemptive ones first
    # (l,) if the activity only ever serves the first job of one queue and passes it on whole, that queue, or else -1.
    # Such a job stays at the front of its line while it is in service, which is several times faster.
    source: Array
    destination: Array  # (l,) where such an activity sends its job unless it is routed at random: a queue, or the EXIT
    has_memory: Array  # (l,) bool: whether the activity's service times have stages or a mix
    is_dispatched: Array  # (l,) bool
    slotted: bool  # whether events are independent


class Jobs(NamedTuple):
    """The jobs of one replication, and their times so far."""

    routes: Routes
    lines: Lines
    tally: Tally
    serving: Array  # (l,) the servers of each activity that have their jobs
    first: int  # a wait or a sojourn is counted if it begins at a time in range(first, last)
    last: int
    key: int  # of the random stream that picks jobs, which is independent of the law's
    draws: Array  # (1,) the random numbers used so far


@kernel
def follow(jobs: Jobs, journal: Journal) -> None:
    """Make the moves in the journal's entries."""
    entries, routes = journal.entries, jobs.routes
    for entry in range(journal.status[ENTRIES]):
        now = entries[entry, TIME]
        for k in short_range(entries[entry, FIRST], entries[entry, LAST]):
            move = journal.log.moves[k]
            kind, subject = move.kind, Index(move.subject)
            if kind == RUN and routes.source[subject] >= 0:
                _run_at_front(jobs, subject, move.count, now)
            elif kind == COMPLETE and routes.source[subject] >= 0:
                _complete_at_front(jobs, subject, move.target, now)
            elif kind == ARRIVE:
                for _ in short_range(0, move.count * routes.holds_jobs[subject]):
                    _join(jobs, subject, _NEW, 0, now)
            elif kind == RUN:
                _run(jobs, subject, move.count, now)
            elif kind == COMPLETE:
                _complete(jobs, subject, move.count, move.servers, move.target, now)
            else:
                _make_rarer_move(jobs, move, now)


@inline
def _run_at_front(jobs: Jobs, j: int, servers: int, now: int) -> None:
    """Start (1) or stop (0) the one server of an activity with a `source`."""
    jobs.serving[j] = servers
    if servers:
        job = job_at(jobs.lines, jobs.routes.source[j], 0)
        count_time(jobs.tally, jobs.routes.source[j], now - job.joined, job.waits)
        job.waits = 0


@inline
def _complete_at_front(jobs: Jobs, j: int, target: int, now: int) -> None:
    """Complete the job of an activity with a `source`."""
    job, target = pop_front(jobs.lines, jobs.routes.source[j]), max(target, jobs.routes.destination[j])
    jobs.serving[j] = 0
    if target == EXIT:
        count_time(jobs.tally, job.origin, now - job.entered, _is_counted(jobs, job.entered))
    else:
        _join(jobs, target, job.entered, job.origin, now)


@subroutine
def _make_rarer_move(jobs: Jobs, move: Move, now: int) -> None:
    lines, routes, m = jobs.lines, jobs.routes, len(jobs.routes.origin)
    if move.kind == SWAP:
        if max(move.servers, move.target) < jobs.serving[move.subject]:
            _swap_servers(jobs, move.subject, move.servers, move.target)
    elif move.kind == REJECT:
        jobs.tally.lost[m] += move.count * _is_counted(jobs, now)
    elif move.kind == TRANSFER:
        _transfer(jobs, move.subject, move.count, move.target, now)
    elif move.kind == OVERFLOW and routes.holds_jobs[move.subject]:
        for _ in short_range(0, move.count):
            job = pop_back(lines, move.subject)
            jobs.tally.lost[move.subject] += job.waits
            _lose(jobs, job)
    elif move.kind == ABANDON and routes.holds_jobs[move.subject]:
        for _ in short_range(0, move.count):
            job = remove(lines, move.subject, _pick(jobs, length(lines, move.subject)))
            jobs.tally.lost[move.subject] += job.waits
            if move.target != EXIT and routes.holds_jobs[move.target]:
                copy_job(job, push_back(lines, m + move.subject))
            else:
                _lose(jobs, job)


@inline
def _is_counted(jobs: Jobs, time: int) -> bool:
    return (jobs.first <= time) & (time < jobs.last)


@inline
def _pick(jobs: Jobs, count: int) -> int:
    """A random number below `count`."""
    jobs.draws[0] += 1
    return uniform_integer(None, count, slot_rng(jobs.key, jobs.draws[0]), 0)


@inline
def _lose(jobs: Jobs, job: Job) -> None:
    jobs.tally.lost[job.origin] += _is_counted(jobs, job.entered)


@inline
def _join(jobs: Jobs, i: int, entered: int, origin: int, now: int) -> None:
    """Put a job at the end of queue i. If `entered` is _NEW, it enters the network here."""
    job = push_back(jobs.lines, i)
    job.entered, job.origin = min(entered, now), jobs.routes.origin[Index(i)] if entered == _NEW else origin
    job.joined, job.waits = now, _is_counted(jobs, now)


@inline
def _transfer(jobs: Jobs, i: int, count: int, target: int, now: int) -> None:
    """Let `count` of the packets that have abandoned queue i join `target`. The others find it full."""
    line = len(jobs.routes.origin) + i
    for _ in short_range(0, count * jobs.routes.holds_jobs[target]):
        entered, origin = _NEW, 0
        if length(jobs.lines, line):
            job = pop_front(jobs.lines, line)
            entered, origin = job.entered, job.origin
        _join(jobs, target, entered, origin, now)
    while length(jobs.lines, line):
        jobs.tally.lost[target] += _is_counted(jobs, now)
        _lose(jobs, pop_front(jobs.lines, line))


@inline
def _service_line(jobs: Jobs, entry: int) -> int:
    return 2 * len(jobs.routes.origin) + signed(entry)


@subroutine
def _run(jobs: Jobs, j: int, servers: int, now: int) -> None:
    """Stop or start servers of activity j, until that many are at work or no job is left for them."""
    while jobs.serving[Index(j)] > servers:
        _stop(jobs, j)
    while jobs.serving[Index(j)] < servers and _can_start(jobs, j):
        _start(jobs, j, now)


@inline
def _can_start(jobs: Jobs, j: int) -> bool:
    takes, enough = jobs.routes.takes, True
    for k in column(takes, j):
        enough &= length(jobs.lines, takes.row[k]) >= takes.value[k]
    return enough


@inline
def _start(jobs: Jobs, j: int, now: int) -> None:
    """Give one more server of activity j its jobs. Those that are served for the first time end their wait."""
    takes = jobs.routes.takes
    for k in column(takes, j):
        for _ in short_range(0, takes.value[k]):
            job = pop_front(jobs.lines, takes.row[k])
            count_time(jobs.tally, takes.row[k], now - job.joined, job.waits)
            job.waits = 0
            copy_job(job, push_back(jobs.lines, _service_line(jobs, k)))
    jobs.serving[Index(j)] += 1


@inline
def _stop(jobs: Jobs, j: int) -> None:
    """Interrupt one server of activity j."""
    takes = jobs.routes.takes
    if jobs.serving[Index(j)] > 1 and not jobs.routes.has_memory[j]:
        _put_youngest_last(jobs, j)
    for k in column(takes, j):
        for _ in short_range(0, takes.value[k]):
            insert_in_order(jobs.lines, takes.row[k], pop_back(jobs.lines, _service_line(jobs, k)))
    jobs.serving[Index(j)] -= 1


@subroutine
def _put_youngest_last(jobs: Jobs, j: int) -> None:
    """Give the last place among the servers of activity j to the one whose first job joined its queue last."""
    takes, youngest, latest = jobs.routes.takes, 0, UNKNOWN
    k = takes.start[j]
    for server in range(jobs.serving[j] if k < takes.start[j + 1] else 0):
        joined = job_at(jobs.lines, _service_line(jobs, k), server * takes.value[k]).joined
        if joined >= latest:
            youngest, latest = server, joined
    _swap_servers(jobs, j, youngest, jobs.serving[j] - 1)


@subroutine
def _swap_servers(jobs: Jobs, j: int, one: int, other: int) -> None:
    takes = jobs.routes.takes
    for k in column(takes, j):
        for n in short_range(0, takes.value[k]):
            swap(jobs.lines, _service_line(jobs, k), one * takes.value[k] + n, other * takes.value[k] + n)


@subroutine
def _complete(jobs: Jobs, j: int, count: int, servers: int, target: int, now: int) -> None:
    """Make `count` completions of activity j: those of the servers' own jobs, and then the rest of their batches."""
    for n in short_range(0, count):
        serving = jobs.serving[Index(j)]
        if n >= servers or serving == 0:
            if not _take_along(jobs, j, now):
                return
        elif serving > 1 and not jobs.routes.has_memory[j]:
            _swap_servers(jobs, j, _pick(jobs, serving), serving - 1)
        _pass_on(jobs, j, target, now)


@subroutine
def _take_along(jobs: Jobs, j: int, now: int) -> bool:
    """Start one more server of activity j for a completion that happens now. Returns whether there were jobs for it.

    It may not take a job that has only just joined the queue. If too few others wait, it takes those in service.
    """
    takes, takers, lines = jobs.routes.takes, jobs.routes.takers, jobs.lines
    for k in column(takes, j):
        i, needed = takes.row[k], takes.value[k]
        entry = signed(takers.start[i])
        while length(lines, i) < needed or job_at(lines, i, needed - 1).joined == now:
            if entry == takers.start[i + 1]:
                return False
            if jobs.serving[takers.row[entry]]:
                _stop(jobs, takers.row[entry])
            else:
                entry += 1
    _start(jobs, j, now - jobs.routes.slotted)  # in slotted time, their service takes the slot that has just ended
    return True


@inline
def _pass_on(jobs: Jobs, j: int, target: int, now: int) -> None:
    """Complete the last server of activity j. Its outputs have the age of its oldest job, or else that job leaves."""
    routes, entered, origin = jobs.routes, _NEW, 0
    takes, gives = routes.takes, routes.gives
    for k in column(takes, j):
        for _ in short_range(0, takes.value[k]):
            job = pop_back(jobs.lines, _service_line(jobs, k))
            if job.entered < entered:
                entered, origin = job.entered, job.origin
    jobs.serving[Index(j)] -= 1
    for k in column(gives, j):
        for _ in short_range(0, gives.value[k]):
            _join(jobs, gives.row[k], entered, origin, now)
    if target != EXIT and routes.holds_jobs[Index(target)]:
        _join(jobs, target, entered, origin, now)
    elif gives.start[Index(j)] == gives.start[Index(j + 1)]:
        if entered != _NEW:
            count_time(jobs.tally, origin, now - entered, _is_counted(jobs, entered))
        elif routes.is_dispatched[j]:  # the arrival was sent straight to the exit
            jobs.tally.lost[len(routes.origin)] += _is_counted(jobs, now)


@kernel
def count_unfinished(jobs: Jobs, now: int) -> None:
    """Set `tally.unfinished` and `tally.ages` for the times that are to be counted, and have not ended yet."""
    unfinished, ages = jobs.tally.unfinished, jobs.tally.ages
    for histogram in range(len(unfinished)):
        unfinished[histogram] = ages[histogram] = 0
    for line in range(len(jobs.lines.rings)):
        for place in range(length(jobs.lines, line)):
            job = job_at(jobs.lines, line, place)
            if _is_counted(jobs, job.entered):
                unfinished[job.origin] += 1
                ages[job.origin] += now - job.entered
            if job.waits:  # only a line of waiting jobs has these
                unfinished[line] += 1
                ages[line] += now - job.joined


@kernel
def start_over(jobs: Jobs, x: Array) -> None:
    """Replace all jobs by the packets of the state x. Their past is unknown, so their present times are not counted."""
    for line in range(len(jobs.lines.rings)):
        jobs.lines.rings[line].head = jobs.lines.rings[line].tail
    for j in range(len(jobs.serving)):
        jobs.serving[j] = 0
    for i in range(len(jobs.routes.origin)):
        for _ in range(x[i] * jobs.routes.holds_jobs[i]):
            _join(jobs, i, UNKNOWN, len(jobs.routes.origin), UNKNOWN)
