"""`train`: the loop that all learners share, with validation, checkpoints and a learning curve."""

import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Protocol

from baselines.environments import EnvLike, bare_model, problem_key
from baselines.evaluation.rollout import Rollout
from baselines.evaluation.seeds import Purpose, derive_seeds
from baselines.evaluation.steady import StoppingRule
from baselines.infrastructure.archive import read_archive, write_archive
from baselines.infrastructure.extras import require
from baselines.infrastructure.files import to_csv
from baselines.infrastructure.progress import progress_bar
from baselines.learning.algorithms import ALGORITHMS, MODEL_FREE
from baselines.learning.field.search import FieldSearch
from baselines.learning.loading import rebuild
from baselines.learning.model_free.learner import ModelFreeLearner
from baselines.learning.model_free.settings import settings_for
from baselines.learning.saved import LearnedPolicy
from baselines.optimum.store import known_optimum
from baselines.policy.base import Policy
from baselines.policy.maxweight import MuMaxWeight
from crw_gym import checks
from crw_gym.checks import Array
from crw_gym.env.model import Model
from crw_gym.files import PathLike, check_writable, write_atomically

_VALIDATIONS = 12
_SAVE_SECONDS = 5
_SET_UP_SECONDS = 30  # for compiling and the first validation, on top of the budget
DIVERGING = 100  # a diverging policy counts as this many failures to drain
_ADVICE = "Allow more minutes, or try another algorithm or seed."


class Learner(Protocol):
    """An algorithm, as the training loop sees it."""

    VALIDATION_SHARE: float  # slots per validation, as a share of the steps of training

    @property
    def state(self) -> dict[str, Array]:
        """The arrays from which a new learner can resume this one's work."""

    def learn(self, progress: float) -> int:
        """Train for a short while. `progress` is the share of the budget spent so far. Returns the steps taken."""

    def policy(self) -> LearnedPolicy:
        """The current policy."""

    def failures_to_drain(self) -> int:
        """In how many trials the policy failed to drain a large backlog. This matters more than its cost."""

    def finish(self, best: Any) -> LearnedPolicy:
        """The final policy, given the best checkpoint. A learner may make a last adjustment here."""


@dataclass
class TrainingRecord:
    """The progress of a training run, as plain data for its checkpoint.

    `curve` has a point for each validation: the "steps" and "seconds" so far, the "cost" with its "ci95", and under
    "traps" the learner's `failures_to_drain`.
    """

    task: dict[str, object]  # what must be the same for a run to resume
    validation_slots: int
    reference: float | None = None  # μ-MaxWeight's validation cost, unless it diverges
    steps: int = 0
    seconds: float = 0.0
    curve: list[dict[str, float]] = field(default_factory=list)

    @property
    def _is_reference(self) -> bool:
        return ALGORITHMS[str(self.task["algo"])].is_reference

    @property
    def best(self) -> dict[str, float]:
        """The point of the last checkpoint that no earlier one clearly beats.

        Fewer failures to drain come first. Where two costs differ by no more than the noise, the longer-trained policy
        is preferred. The reference learners always keep their latest policy, as the validation uses the model.
        """
        if self._is_reference:
            return self.curve[-1]
        best, to_beat = self.curve[0], (math.inf, math.inf)
        for point in self.curve:
            if (point["traps"], point["cost"] - point["ci95"] / 2) <= to_beat:
                best = point
            to_beat = min(to_beat, (point["traps"], point["cost"] + point["ci95"] / 2))
        return best

    @property
    def failure(self) -> str:
        """A message if every policy diverged or if training made the policy worse, and otherwise the empty string."""
        first, last = self.curve[0], self.curve[-1]
        if self._is_reference:
            return "Training failed: the final policy diverges." if last["traps"] >= DIVERGING else ""
        if self.best["traps"] >= DIVERGING:
            return "Training failed: every policy that it tried diverges."
        if self.best is first and (
            last["traps"] >= DIVERGING or last["cost"] - last["ci95"] > 1.002 * first["cost"] + first["ci95"] > 0
        ):
            end = "diverging" if last["traps"] >= DIVERGING else f"at a cost of {last['cost']:.4g}"
            return (
                f"Training failed: it began at a cost of {first['cost']:.4g} and ended {end}. The first policy is kept."
            )
        return ""


def train(
    env: EnvLike,
    algo: str,
    *,
    minutes: float | None = None,
    steps: int | None = None,
    seed: int = 0,
    out: PathLike | None = None,
    settings: Mapping[str, object] | None = None,
) -> LearnedPolicy:
    """Train an agent.

    The model-based algorithms use the network's rates and its transition law, and return the checkpoint that did best
    on separate validation seeds. The reference learners return their final policy, and count each slot of each
    environment as a step: "model-free-ppo" sees only observations, masks and rewards, "shaped-ppo" is the same learner
    under `ShapedReward`, which knows the rates, and "stock-ppo" is Stable-Baselines3's PPO at its defaults.

    Args:
        env: An id, a network file, a `Network`, or an environment without wrappers of your own.
        algo: The model-based "field" (a search for a scheduling field), "maskable-ppo", "ppo" or "dqn", or a reference
            learner. "maskable-ppo", "ppo", "dqn" and "stock-ppo" need the `rl` extra.
        minutes: A budget of time, which starts after some seconds of setting up. Without any budget, it is 1 for
            "field", "model-free-ppo" and "shaped-ppo", and 3 otherwise.
        steps: A budget of steps. With both budgets, the first to run out counts. Only a run in steps can be repeated.
        seed: The seed of all randomness in training.
        out: A folder for `policy.zip`, the learning curve and a checkpoint. The same call then resumes the run.
        settings: Settings of a reference learner in place of its defaults, such as
            `{"learning_rate": 1e-3, "net_arch": [128, 128]}`. All are saved with the policy, as `origin["settings"]`.

    Returns:
        The policy, which has `predict` and `save`, and plays in compiled code without PyTorch.

    Raises:
        ValueError: If the network is overloaded or has no work, if the algorithm does not suit its action encoding,
            if a setting is unknown or out of range, or if `out` holds a different run.
        ImportError: If the algorithm needs the `rl` extra, and that is not installed.

    Warns:
        UserWarning: If the policy diverges, if training made it worse, or if the folder could not be written.

    Example:
        >>> agent = train("CRW-Tandem-v0", "field", steps=5_000_000)  # doctest: +SKIP
        >>> agent.save("tandem.zip")  # doctest: +SKIP
    """
    given = {"minutes": minutes, "steps": steps, "seed": seed, "settings": settings}
    name = repr(env) if isinstance(env, str) else "env"
    command = f"train({name}, {algo!r}, {', '.join(f'{k}={v}' for k, v in given.items() if v is not None)})"
    training = Training(bare_model(env, "train"), algo, minutes, steps, seed, out, settings=settings)
    policy = training.run(command)
    for message in filter(None, [training.failure, training.unsaved]):
        warnings.warn(message, stacklevel=2)
    return policy


class Training:
    """One call of `train`, with its arguments checked.

    After `run`, `failure` says what went wrong with the learning and `unsaved` why the folder could not be written, if
    anything. `start` may hold the arrays of a learned field from which the search begins.
    """

    def __init__(
        self,
        model: Model,
        algo: str,
        minutes: float | None,
        steps: int | None,
        seed: int,
        out: PathLike | None,
        start: dict[str, Array] | None = None,
        settings: Mapping[str, object] | None = None,
    ) -> None:
        self.start, self.failure, self.unsaved = start, "", ""
        self.model, self.algo = model, checks.one_of("algorithm", algo, ALGORITHMS)
        self.settings = settings_for(algo, settings)
        minutes = ALGORITHMS[algo].minutes if minutes is None and steps is None else minutes
        self.seconds = math.inf if minutes is None else 60 * checks.positive("minutes", minutes)
        self.steps = math.inf if steps is None else checks.whole("steps", steps, 1)
        self.seed = checks.whole("seed", seed)
        self.folder = None if out is None else Path(out)
        self._check_task()

    def _check_task(self) -> None:
        """Refuse what cannot work before any time is spent."""
        model, algo = self.model, self.algo
        network = model.network
        if network.overloaded or not (
            network.arrival_rates.any() or network.initial.any() or not network.takes.sum(axis=0).all()
        ):
            raise ValueError(f"The load is {network.load:g}. Training needs one above 0 and below 1: set `load`.")
        if model.encoding not in (own := ALGORITHMS[algo]).encodings:
            needed = " or ".join(map(repr, own.encodings))
            others = " or ".join(name for name, other in ALGORITHMS.items() if model.encoding in other.encodings)
            raise ValueError(f"{algo} needs actions={needed}, not {model.encoding!r}. Set that, or use {others}.")
        if own.needs_sb3:
            require("sb3_contrib", "rl")
        if self.folder:
            check_writable(self.folder / "policy.zip")

    def run(self, command: str) -> LearnedPolicy:
        """Train until the budget is spent. `command` is recorded in the policy, as the way to make it again."""
        model, called = self.model, time.monotonic()
        task: dict[str, object] = {"problem": problem_key(model), "actions": model.encoding}
        task |= {"algo": self.algo, "seed": self.seed, **self.settings}
        run, state, best = self._resume(task)
        learner = self.learner(state)
        if run is None:
            length = min(self.steps * learner.VALIDATION_SHARE, 0.01 * self._slots_in_budget(learner.policy()), 1e9)
            run = TrainingRecord(task, round(max(length, 200_000 if self.seconds == math.inf else 1_000)))
            usual = self._validation_rule(run).run(MuMaxWeight(model), model)
            run.reference = None if usual.diverging else usual.mean_cost
            best = self._validate(run, learner, best, command)
        began, saved = time.monotonic() - run.seconds, -math.inf
        with progress_bar("training", 1.0) as advance:
            while (spent := self._spent(vars(run))) < 1:
                if run.seconds - saved >= _SAVE_SECONDS:
                    self._save(run, learner, best)
                    saved = run.seconds
                latest = run.curve[-1]
                reference = "diverges" if run.reference is None else f"{run.reference:.4g}"
                advance(spent, f"cost {latest['cost']:.4g}, best {run.best['cost']:.4g}, μ-MaxWeight {reference}")
                run.steps += learner.learn(spent)
                run.seconds = time.monotonic() - began
                if self._spent(vars(run)) >= min(self._spent(latest) + 1 / _VALIDATIONS, 1):
                    best, saved = self._validate(run, learner, best, command), -math.inf
        best = learner.finish(best)
        self._save(run, learner, best, picture=True)
        self.failure = run.failure and f"{run.failure} {_ADVICE}"
        if (took := time.monotonic() - called) > 1.25 * self.seconds + _SET_UP_SECONDS:
            message = (
                f"Training took {took:.0f} s of the {self.seconds:.0f} s allowed: even its least steps are slow here."
            )
            warnings.warn(message, stacklevel=3)
        return best

    def _spent(self, point: dict[str, float]) -> float:
        """The share of the budget used at a point of the run. Some time is kept for the last validation."""
        return max(point["steps"] / self.steps, point["seconds"] / (0.96 * self.seconds))

    def _validation_rule(self, run: TrainingRecord) -> StoppingRule:
        """How a checkpoint is measured: on eight validation seeds, within a small share of the budget."""
        # With control variates a slot costs as much as many plain ones, and more where it has many outcomes.
        slots = run.validation_slots // (10 if self.model.network.events == "exclusive" else 25)
        slots = max(slots, min(run.validation_slots // 2, 150_000))
        return StoppingRule(1e-3, None, self.seed, 8, slots, Purpose.VALIDATION)

    def _validate(self, run: TrainingRecord, learner: Learner, best: LearnedPolicy, command: str) -> LearnedPolicy:
        """Add the current policy to the curve, and return the best so far."""
        result = self._validation_rule(run).run(policy := learner.policy(), self.model)
        point = {"steps": run.steps, "seconds": run.seconds, "cost": result.mean_cost, "ci95": result.ci95}
        run.curve.append(point | {"traps": DIVERGING if result.diverging else int(learner.failures_to_drain())})
        best = policy if run.best is run.curve[-1] else best
        best.origin = {"command": command, "algo": self.algo, "steps": run.steps, "seconds": round(run.seconds)}
        if self.settings:
            best.origin |= {"settings": self.settings}
        best.origin |= {"validation_cost": run.best["cost"], "validation_slots": run.validation_slots}
        return best

    def _slots_in_budget(self, policy: Policy) -> float:
        """About how many slots this policy could simulate in the time allowed."""
        if self.seconds == math.inf:
            return math.inf
        rollout, slots, speed = Rollout(policy, self.model, derive_seeds(self.seed, 8, Purpose.PILOT)), 1, 0.0
        rollout.run(1)  # compiles
        while slots < 16 or slots / speed < 0.1:  # the best speed counts, as a pause would make it seem hopeless
            slots, began = 4 * slots, time.monotonic()
            rollout.run(slots)
            speed = max(speed, slots / (time.monotonic() - began), 1)
        return self.seconds * 8 * speed

    def learner(self, state: dict[str, Array] | None = None) -> Learner:
        """A new learner, which goes on from `state` if that is given. PyTorch is loaded only for those that use it."""
        if self.algo in ("model-free-ppo", "shaped-ppo"):
            return ModelFreeLearner(self.model, self.algo == "shaped-ppo", self.seed, self.settings, state)
        if self.algo == "stock-ppo":
            from baselines.learning.model_free.stock import StockLearner

            return StockLearner(self.model, self.seed, self.settings, state)
        if self.algo == "field":
            slots = min(self.steps, 0.6 * self._slots_in_budget(MuMaxWeight(self.model)))
            return FieldSearch(self.model, self.seed, int(slots), state, self.start)
        from baselines.learning.deep import DeepLearner

        return DeepLearner(self.model, self.algo, self.seed, state)

    def _resume(self, task: dict[str, object]) -> tuple[TrainingRecord | None, dict[str, Array] | None, Any]:
        """The record, the learner's state and the best policy from the folder's checkpoint, or three times None."""
        if not self.folder or not (path := self.folder / "checkpoint.zip").exists():
            if self.folder and (self.folder / "policy.zip").exists():
                raise ValueError(
                    f"{self.folder} holds a policy.zip, but no checkpoint to resume. Choose another folder."
                )
            return None, None, None
        header, arrays = read_archive(path)
        run = TrainingRecord(**header["run"])
        if changed := [name for name in task if name in run.task and task[name] != run.task[name]]:
            raise ValueError(f"{self.folder} holds a run with another {' and '.join(changed)}. Choose another folder.")
        best = {name.removeprefix("best/"): array for name, array in arrays.items() if name.startswith("best/")}
        policy = rebuild(self.model, header["kind"], self.model.encoding, best)
        policy.origin = header["origin"]
        return run, {name: array for name, array in arrays.items() if not name.startswith("best/")}, policy

    def _save(self, run: TrainingRecord, learner: Learner, best: LearnedPolicy, picture: bool = False) -> None:
        """Write the checkpoint, the best policy and the curve. If that fails, training goes on and tries again."""
        if not (folder := self.folder):
            return
        try:
            arrays = learner.state | {f"best/{name}": array for name, array in best.arrays.items()}
            write_archive(
                folder / "checkpoint.zip", {"run": asdict(run), "kind": best.KIND, "origin": best.origin}, arrays
            )
            best.save(folder / "policy.zip")
            write_atomically(
                folder / "curve.csv", to_csv([point | {"mu_maxweight": run.reference} for point in run.curve])
            )
            if picture:
                from baselines.infrastructure import figures
                from baselines.learning.curve import learning_curve  # these two load Matplotlib

                name = f"{self.algo} (model-{'free' if self.algo in MODEL_FREE else 'based'})"
                figure = learning_curve(name, run.curve, run.reference, known_optimum(self.model))
                figures.save(figure, folder / "curve.png")
            self.unsaved = ""
        except OSError as error:
            self.unsaved = str(error)
