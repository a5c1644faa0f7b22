"""Parallel servers with overlapping skills."""

from crw_gym.network.description import Network
from crw_gym.network.generated.draws import Draws
from crw_gym.network.generated.parts import Activity, Queue, assemble


def parallel(draws: Draws, size: int, load: float) -> Network:
    """One queue for each class of job. A server's rate on a class is its speed × its efficiency / the class's work.

    The arrivals are what the servers complete if each spends a share `load` of its time on classes for which its
    efficiency is 1. No other use of that time gets more work done, so the load is exactly `load`.
    """
    work = [draws.choice([1, 1.25, 2, 2.5, 4]) for _ in range(size)]
    arrival_rates, activities = [0.0] * size, list[Activity]()
    for server, skills in enumerate(_skills(draws, size), 1):
        speed = draws.integer(4, 9) / 10
        times = {i: draws.integer(1, 4) for i, efficiency in skills.items() if efficiency == 1}
        for i, efficiency in sorted(skills.items()):
            rate = speed * efficiency / work[i]
            arrival_rates[i] += load * rate * times.get(i, 0) / sum(times.values())
            activities.append(Activity(f"class {i + 1} at {server}", f"server {server}", i, None, rate))
    queues = [Queue(f"class {i + 1}", rate, draws.choice([1, 1.5, 2, 3, 5])) for i, rate in enumerate(arrival_rates)]
    return assemble(queues, activities, arrivals="poisson")


def _skills(draws: Draws, size: int) -> list[dict[int, float]]:
    """Each server's efficiency by class. Every class has a server of its own, which other servers may help.

    Each server can help the next one, which connects the network, and may be able to help with one more class.
    """
    count = max(2, draws.integer(size // 2, 3 * size // 4))
    owners = sorted([*range(count), *(draws.integer(0, count - 1) for _ in range(size - count))])
    own = [[i for i, owner in enumerate(owners) if owner == server] for server in range(count)]
    skills = []
    for server in range(count):
        helped = [draws.choice(own[server + 1])] if server + 1 < count else []
        helped += [draws.integer(0, size - 1)] * draws.integer(0, 1)
        skills.append({i: draws.choice([0.4, 0.6, 0.8, 1]) for i in helped} | dict.fromkeys(own[server], 1.0))
    return skills
