"""The queueing law: what happens to a network's state in one time slot.

The environments, the rollouts and the solver all run this one implementation of the paper's equation (2.1), Q(t+1) =
[Q(t) + B(t+1)u]⁺ + A(t+1). It works on plain arrays, which `crw_gym.network.law_arrays` builds from a validated
`Network`, and its functions are compiled by Numba (see `crw_gym.jit`). Throughout, m is the number of queues, l the
number of activities, x a state and u a control.

Read `state.py` first, for the arrays, and then `slot.py`, for the dynamics. The other files serve those two:

- `admissibility.py` says which controls may run in a state.
- `distributions.py` and `sampling.py` make the random numbers.
- `timers.py` and `modes.py` add non-geometric durations, pools of servers and modulated rates.
- `staffing.py` adds shifts, and service that cannot be interrupted.
- `moves.py` notes which packets go where, for the times of single jobs.
- `outcomes.py` lists a slot's transition probabilities, for the solver and the exact drift.
"""

from crw_gym.law.admissibility import admit
from crw_gym.law.slot import advance
from crw_gym.law.state import Law

__all__ = ["Law", "admit", "advance"]
