"""The stored form of a Policy: its numbers, and a few of its answers by which to know its code."""

import dataclasses
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from aaq_jax.humans.events import RESPONSES, Events
from aaq_jax.io.archive import DamagedFileError, read_archive, write_archive
from aaq_jax.io.migrations import Header, is_centred
from aaq_jax.io.packing import pack, unpack
from aaq_jax.learners.centre import uncentred
from aaq_jax.learners.deep.learner import dqn
from aaq_jax.learners.deep.values import DeepMemory
from aaq_jax.learners.interface import AnyLearner
from aaq_jax.learners.making_tasks import for_a_human, task_of
from aaq_jax.learners.networks import NetworkLike, is_perceptron
from aaq_jax.learners.policy import Policy, policy_in, whole_memory
from aaq_jax.learners.registry import as_learner
from aaq_jax.learners.task import Task, blank_state
from aaq_jax.problems.observations import MaskFunction, PolicyFunction
from aaq_jax.support.checks import InputError, is_traced
from aaq_jax.support.pytrees import as_partial
from aaq_jax.support.random_words import seed_key

_PROBES = 64

_TOLERANCE = 0.02
"""As a share of the answers' spread. Another device rounds a network's products differently."""


def save_policy(policy: Policy, path: str | Path) -> None:
    if is_traced(policy) or policy.diverged.ndim:
        raise InputError(
            "save takes the Policy of one run, outside jit; of several, pick one with "
            "jax.tree.map(lambda leaf: leaf[0], policies)"
        )
    task, memory = policy.task, whole_memory(policy)
    assert task.observation is not None
    header = {
        "shape": task.observation.shape,
        "dtype": task.observation.dtype.name,
        "minds": task.num_minds,
        "discount": float(task.discount),
        "advice_cost": float(task.advice_cost),
        "weighs_silence": task.weighs_silence,
        "knows_habit": task.knows_habit,
        "may_end": task.ending_guess is not None,
        "diverged": bool(policy.diverged),
        "needs": ["baseline"] * (task.baseline_function is not None)
        + ["available"] * (task.available_function is not None),
        **_describe_learner(memory),
    }
    probes = _probes(task, memory)
    arrays = {
        "available": np.asarray(task.available[:1]),
        "baseline": np.asarray(task.baseline[:1]),
    }
    arrays |= {"probes": probes, **_answers(policy, probes), **pack(policy.memory, "memory")}
    write_archive(path, "policy", header, arrays)


def _describe_learner(memory: object) -> Header:
    """The arguments of `dqn`, as far as advice depends on them; None for a user's learner."""
    if not isinstance(memory, DeepMemory):
        return {"dqn": None, "events": len(RESPONSES)}
    design, is_built_in = memory.design, is_perceptron(memory.network)
    return {
        "dqn": {
            "target": design.target,
            "learn_silence": design.weighs_silence,
            "normalise": design.normalises,
            "hidden": [len(bias) for _, bias in memory.parameters[:-1]] if is_built_in else None,
        },
        "events": len(RESPONSES) if memory.moves is None else len(memory.moves),
    }


def _probes(task: Task, memory: object) -> np.ndarray:
    """Random observations, around those of the run if the memory tells where they were."""
    assert task.observation is not None
    probes = np.random.default_rng(0).normal(size=(_PROBES, *task.observation.shape))
    if isinstance(memory, DeepMemory) and memory.design.normalises:
        probes = np.asarray(memory.scales.mean) + probes * np.sqrt(
            np.asarray(memory.scales.variance)
        )
    if not jnp.issubdtype(task.observation.dtype, jnp.floating):
        probes = np.rint(probes).astype(np.int64)
    return probes.astype(task.observation.dtype)


def _answers(policy: Policy, probes: np.ndarray) -> dict[str, np.ndarray]:
    """By the argument of `load` on which each depends. Q comes last, since it depends on all."""
    task = dataclasses.replace(policy.task, num_minds=1)
    answers = {
        "available": jax.vmap(task.available_at)(jnp.asarray(probes)),
        "baseline": jax.vmap(task.baseline_at)(jnp.asarray(probes)),
        "network": policy.q(probes, 0),
    }
    return {f"answers.{name}": np.asarray(each, np.float32) for name, each in answers.items()}


def load_policy(
    path: str | Path,
    baseline: PolicyFunction | str | None,
    network: NetworkLike | None,
    available: MaskFunction | None,
    learner: AnyLearner | None,
) -> Policy:
    header, arrays = read_archive(path, "policy")
    given = {"baseline": baseline, "available": available, "network": network, "learner": learner}
    if learner is None and (header["dqn"] is None or header["dqn"]["hidden"] is None):
        header["needs"].append("learner" if header["dqn"] is None else "network")
    for name in header["needs"]:
        if given[name] is None or isinstance(given[name], str):
            raise InputError(
                f"{path} holds no code: give load the {name}= that it was trained with"
            )
    if learner is None:
        hidden = None if network is not None else header["dqn"]["hidden"]
        learner = dqn(**header["dqn"] | {"hidden": hidden}, network=network)
    task, init = _task_of(header, arrays, baseline, available), as_learner(learner).init

    def first_policy(task: Task) -> Policy:
        memory = init(task, seed_key(0))
        return policy_in(
            task, memory if is_centred(arrays) else uncentred(memory), blank_state(task)
        )

    wrong = "{} was trained with another {} than load was given".format
    try:
        memory = unpack(jax.eval_shape(first_policy, task).memory, "memory", arrays)
    except DamagedFileError:
        raise InputError(wrong(path, "network or learner")) from None
    policy = jax.device_put(Policy(task, memory, jnp.bool_(header["diverged"])))
    for name, now in _answers(policy, arrays["probes"]).items():
        finite = arrays[name][np.isfinite(arrays[name])]
        spread = np.ptp(finite) if finite.size else 0
        if not np.allclose(now, arrays[name], 1e-5, _TOLERANCE * spread, equal_nan=True):
            raise InputError(wrong(path, name.removeprefix("answers.")))
    return policy


def _task_of(
    header: Header,
    arrays: dict[str, np.ndarray],
    baseline: PolicyFunction | str | None,
    available: MaskFunction | None,
) -> Task:
    """A baseline that is no function is in the file."""
    habit = as_partial(baseline) if callable(baseline) else arrays["baseline"]
    task = task_of(arrays["available"], habit, header["discount"], header["advice_cost"])
    return dataclasses.replace(
        for_a_human(task, header["minds"], Events(header["events"]), header["knows_habit"]),
        observation=jax.ShapeDtypeStruct(tuple(header["shape"]), header["dtype"]),
        available_function=None if available is None else as_partial(available),
        weighs_silence=header["weighs_silence"],
        ending_guess=jnp.float32(0) if header["may_end"] else None,
    )
