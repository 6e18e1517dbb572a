"""Random humans with finitely many minds, and their product MDP in plain NumPy."""

from typing import NamedTuple

import numpy as np

import aaq_jax as aaq


class Person(NamedTuple):
    """The tables of a human, and their event as a function of plain numbers."""

    adherence: np.ndarray  # [mind, state, advice]
    transitions: np.ndarray
    start: np.ndarray
    baseline: np.ndarray | None  # [mind, state, advice or silence, action]
    has_own_event: bool

    def event(self, state, advice, action, reward, reached):
        if self.has_own_event:
            return (state + 2 * reached + advice + action + (reward > 0)) % len(self.transitions)
        standard = 0 if advice == -1 else 1 if advice != action else 2 if reward > 0.25 else 3
        return min(standard, len(self.transitions) - 1)

    def human(self, **options):
        if self.has_own_event:
            options["event"] = lambda seen: self.event(*seen[:5])
        elif len(self.transitions) == 4:
            options["threshold"] = 0.25
        return aaq.humans.finite(
            self.adherence, self.transitions, start=self.start, baseline=self.baseline, **options
        )


def random_person(
    seed, problem, events=4, minds=3, own_event=False, own_baseline=False, even=False
):
    random, (states, actions) = np.random.default_rng([seed, 2]), problem.baseline.shape
    weights = random.random((minds, states, actions + 1, actions)) * problem.mdp.available[:, None]
    return Person(
        adherence=random.random((minds, 1, 1) if even else (minds, states, actions)),
        transitions=random.dirichlet(np.ones(minds), size=(events, minds)),
        start=random.dirichlet(np.ones(minds)),
        baseline=weights / weights.sum(axis=-1, keepdims=True) if own_baseline else None,
        has_own_event=own_event,
    )


def product_mdp(problem, person):
    """P [state, mind, option, state, mind] and r [state, mind, option]. The last is silence."""
    (states, actions), minds = problem.baseline.shape, len(person.start)
    adherence = np.broadcast_to(person.adherence, (minds, states, actions))
    moves = np.zeros((states, minds, actions + 1, states, minds))
    rewards = np.zeros((states, minds, actions + 1))
    nothing = 1 - sum((signal.probability for signal in problem.signals), np.zeros(states))
    for case in aaq.Signal(nothing, adherence_factor=np.ones(states)), *problem.signals:
        mdp = case.mdp or problem.mdp
        for x, m, option in np.ndindex(rewards.shape):
            advice = option if option < actions else -1
            law = (problem.baseline if case.baseline is None else case.baseline)[x]
            law = law if person.baseline is None else person.baseline[m, x, option]
            if advice >= 0:
                follows = adherence[m, x, advice] * case.adherence_factor[x]
                law = follows * np.eye(actions)[advice] + (1 - follows) * law
            for u, outcome in np.ndindex(mdp.reward.shape[1:]):
                at = x, u, outcome
                chance = case.probability[x] * law[u] * mdp.probability[at]
                rewards[x, m, option] += chance * mdp.reward[at]
                if not mdp.terminal[at]:
                    event = person.event(x, advice, u, mdp.reward[at], mdp.next_state[at])
                    moves[x, m, option, mdp.next_state[at]] += chance * person.transitions[event, m]
    rewards[..., :-1] -= problem.advice_cost
    return moves, rewards


def backed_up(problem, product, value):
    """What each option is worth, [state, mind, option]."""
    moves, rewards = product
    is_allowed = np.column_stack([problem.mdp.available, np.ones(len(value), bool)])[:, None]
    return np.where(is_allowed, rewards + problem.discount * np.tensordot(moves, value), -np.inf)


def best_value(problem, person, sweeps=400):
    product = product_mdp(problem, person)
    value = np.zeros(product[1].shape[:2])
    for _ in range(sweeps):
        value = backed_up(problem, product, value).max(axis=-1)
    return value


def value_of(problem, person, advice):
    """Of indices [state, mind], where −1 is silence."""
    pairs = *np.indices(advice.shape), advice
    moves, rewards = (table[pairs] for table in product_mdp(problem, person))
    system = np.eye(advice.size) - problem.discount * moves.reshape(advice.size, -1)
    return np.linalg.solve(system, rewards.ravel()).reshape(advice.shape)


def as_own_code(human):
    """The same human, as functions in which the library finds no tables."""
    return human.replace(init=lambda key: human.init(key))
