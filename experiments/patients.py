"""Simulated patients with features, whose best advice is known exactly.

A patient has fixed features and a `risk` that moves. The clinician may notice something that no log
holds; it moves their habit, their adherence and the outcome. Logged advice leans on the features.
Risk takes 61 levels, so that every rule can be valued by dynamic programming, patient by patient.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.stats
from scipy.special import expit, ndtr, ndtri, softmax

RISKS = np.linspace(-3, 3, 61).round(1)
FEATURES = ["risk", "age", "pressure", "lab", "ward", "smoker", "pulse", "weight", "stay", "site"]
WARDS = np.array(["surgery", "medicine", "heart", "lung"])
_VALUED_PATIENTS = 2048


def draw_patients(uniforms):
    """Nine fixed features from uniform numbers, [patient, 10]. A fifth lack the lab value."""
    normal = ndtri(uniforms.clip(1e-4, 1 - 1e-4)).T
    return {
        "age": 20 + 70 * uniforms[:, 0],
        "pressure": 125 + 15 * normal[1],
        "lab": np.where(uniforms[:, 9] < 0.2, np.nan, np.exp(0.5 * normal[2])),
        "ward": WARDS[(4 * uniforms[:, 3]).astype(int)],
        "smoker": (uniforms[:, 4] < 0.3).astype(int),
        "pulse": 75 + 10 * normal[5],
        "weight": 80 + 12 * normal[6],
        "stay": np.exp(1 + normal[7]),
        "site": np.array(list("ABCDEF"))[(6 * uniforms[:, 8]).astype(int)],
    }


def _rounded_normal(mean, deviation):
    """The law of a normal number that is rounded to RISKS, [..., risk]."""
    edges = np.concatenate([[-np.inf], RISKS[1:] - 0.05, [np.inf]])
    return np.diff(ndtr((edges - np.asarray(mean)[..., None]) / deviation))


def _draw(random, law):
    return (random.random((len(law), 1)) > law.cumsum(axis=1)[:, :-1]).sum(axis=1)


def _columns(*columns):
    return np.stack(np.broadcast_arrays(*columns), axis=-1)


@dataclass(frozen=True)
class World:
    """Functions of the features x and of the signal z, which is 0 or 1; each gives [case, ...].

    Attributes:
        logging: scores of each action as advice, and last of none; −∞ if it is never shown.
        habit: scores of each action.
        reward, drift, ending: for each action, the mean reward, the mean of the next risk, and the
            chance that the episode ends. With no drift there is one decision.
        visits: after which an episode is cut off.
    """

    actions: tuple[str, ...]
    logging: Callable
    habit: Callable
    reward: Callable
    drift: Callable | None = None
    ending: Callable = lambda x, z: 0.0
    signal: Callable = lambda x: expit(0.5 * x["risk"] - 1)
    adherence: tuple[float, float] = (0.7, 0.7)
    noise: float = 1.0
    risk_noise: float = 0.5
    advice_cost: float = 0.0
    discount: float = 0.9
    visits: int = 10

    def _ends(self, x, z):
        ends = 1.0 if self.drift is None else self.ending(x, z)
        return np.broadcast_to(ends, (len(x["risk"]), len(self.actions)))

    def log(self, seed, rows=20_000):
        """Columns, as an export would have them: no state, no next state and no propensity."""
        random = np.random.default_rng(seed)
        x = draw_patients(random.random((rows, 10)))
        x["risk"] = RISKS[_draw(random, np.tile(_rounded_normal(0, 1), (rows, 1)))]
        patient, visits = np.arange(rows), []
        for step in range(1 if self.drift is None else self.visits):
            case = np.arange(len(patient))
            z = (random.random(len(case)) < self.signal(x)).astype(int)
            advice = _draw(random, softmax(self.logging(x), axis=1))
            follows = random.random(len(case)) < np.take(self.adherence, z)
            habit = _draw(random, softmax(self.habit(x, z), axis=1))
            action = np.where(follows & (advice < len(self.actions)), advice, habit)
            ends = random.random(len(case)) < self._ends(x, z)[case, action]
            names = np.array([*self.actions, ""])
            reward = self.reward(x, z)[case, action] + self.noise * random.normal(size=len(case))
            row = {"recommended": names[advice], "action": names[action], "reward": reward}
            if self.drift is None:
                return x | row
            when = {"episode": patient, "step": np.full(len(case), step), "terminal": ends}
            visits.append(x | row | when)
            risk = self.drift(x, z)[case, action] + self.risk_noise * random.normal(size=len(case))
            x = {name: column[~ends] for name, column in x.items()}
            x["risk"], patient = risk[~ends].clip(-3, 3).round(1), patient[~ends]
        log = {name: np.concatenate([visit[name] for visit in visits]) for name in visits[0]}
        first = np.argsort(log["episode"], kind="stable")[:rows]
        return {name: column[first] for name, column in log.items()}

    @functools.cached_property
    def cases(self):
        """Evenly spread patients, each at every level of risk."""
        patients = draw_patients(scipy.stats.qmc.Sobol(10, seed=0).random(_VALUED_PATIENTS))
        cases = {name: np.repeat(column, len(RISKS)) for name, column in patients.items()}
        return cases | {"risk": np.tile(RISKS, _VALUED_PATIENTS)}

    @functools.cached_property
    def _advice_mdp(self):
        """Rewards [patient, risk, option] and discounted moves [patient, risk · option, risk]."""
        x, actions = self.cases, len(self.actions)
        shape = _VALUED_PATIENTS, len(RISKS), actions + 1
        rewards, moves = -self.advice_cost * (np.arange(actions + 1) < actions), np.float32(0)
        for z, chance in enumerate([1 - self.signal(x), self.signal(x)]):
            habit = softmax(self.habit(x, z), axis=1)[:, None]
            follows = self.adherence[z] * np.eye(actions + 1, actions)
            law = chance[:, None, None] * (follows + (1 - follows.sum(1, keepdims=True)) * habit)
            rewards = rewards + np.einsum("cou,cu->co", law, self.reward(x, z))
            if self.drift is not None:
                goes_on = self.discount * law * (1 - self._ends(x, z))[:, None]
                step = goes_on @ _rounded_normal(self.drift(x, z), self.risk_noise)
                moves = moves + step.astype(np.float32)
        moves = None if self.drift is None else moves.reshape(shape[0], -1, len(RISKS))
        return rewards.reshape(shape), moves

    def value(self, advice=None):
        """Of a label or None for each of `cases`; with no argument, of the best advice.

        The best is among the advice that the log ever shows.
        """
        rewards, moves = self._advice_mdp
        if advice is None:
            allowed = np.isfinite(self.logging(self.cases)).any(axis=0)
            allowed[-1] = True
        else:
            options = [*self.actions, None]
            index = np.array([options.index(label) for label in advice])
            allowed = np.eye(len(options), dtype=bool)[index].reshape(rewards.shape)
        value = np.where(allowed, rewards, -np.inf).max(axis=2)
        change = 0 if moves is None else np.inf
        while change > 1e-4:
            q = rewards + (moves @ value.astype(np.float32)[..., None]).reshape(rewards.shape)
            value, previous = np.where(allowed, q, -np.inf).max(axis=2), value
            change = np.abs(value - previous).max()
        return float((value @ _rounded_normal(0, 1)).mean())

    @functools.cached_property
    def baseline_value(self):
        return self.value([None] * len(self.cases["risk"]))

    @functools.cached_property
    def best_value(self):
        return self.value()


def _age(x):
    return (x["age"] - 55) / 20


def _pressure(x):
    return (x["pressure"] - 125) / 15


def _health(x):
    """What moves the outcome whatever is done."""
    lab = np.nan_to_num(np.log(x["lab"]), nan=0.4)
    return -0.8 * x["risk"] - 0.4 * _age(x) ** 2 - 0.6 * lab - 0.5 * x["smoker"] * (x["age"] > 60)


def _slopes():
    """One advice. Its effect is smooth, with an interaction."""

    def reward(x, z):
        effect = 0.45 * x["risk"] - 0.3 * _age(x) + 0.35 * x["risk"] * _pressure(x) - 0.3 + 0.8 * z
        return _columns(0, effect) + (_health(x) - 1.5 * z)[:, None]

    return World(
        ("wait", "treat"),
        logging=lambda x: _columns(-np.inf, 0.7 * x["risk"] + 0.4 * _age(x), 0),
        habit=lambda x, z: _columns(0, 3 * z - 2 + 0.3 * x["risk"]),
        reward=reward,
    )


def _steps():
    """Two advices at a cost. Effects jump at thresholds, and the alarmed follow less."""

    def reward(x, z):
        drug = 1.0 * (x["risk"] > 0.4) * (x["age"] < 65) - 0.4 + 0.9 * z
        surgery = 1.1 * (x["ward"] == "heart") * (x["pressure"] > 120) - 0.5 + 0.4 * x["smoker"]
        return _columns(0, drug, surgery) + (_health(x) - 1.5 * z)[:, None]

    return World(
        ("wait", "drug", "surgery"),
        logging=lambda x: _columns(-np.inf, 1.0 * (x["risk"] > 0) - 0.5, -0.5 * _age(x), 0),
        habit=lambda x, z: _columns(0, 3 * z - 2, -2.5 + 0 * x["risk"]),
        reward=reward,
        adherence=(0.75, 0.45),
        advice_cost=0.05,
    )


def _clinic():
    """Ten visits, and then the log stops. Treatment costs now and lowers the risk later."""

    def drift(x, z):
        lowering = 0.9 - 0.5 * (x["age"] > 65) + 0.3 * z
        return _columns(0, -lowering) + (0.8 * x["risk"] + 0.15 + 0.4 * z)[:, None]

    def reward(x, z):
        level = -np.logaddexp(0, 2 * x["risk"]) / 2 - 0.2 * _age(x) - 0.5 * z
        return _columns(0, -0.8 - 0.25 * _pressure(x)) + level[:, None]

    return World(
        ("wait", "treat"),
        logging=lambda x: _columns(-0.7, 0.6 * x["risk"] - 0.3, 0),
        habit=lambda x, z: _columns(0, 2.5 * z - 2.5 + 0 * x["risk"]),
        reward=reward,
        drift=drift,
    )


def _ward():
    """Episodes end, by discharge or by a costly collapse. The drug harms the lung ward."""

    def collapse(x, z):
        return expit(_columns(0, -0.8) + (1.5 * x["risk"] - 4 + 1.5 * z)[:, None])

    def drift(x, z):
        lowering = 0.6 - 1.0 * (x["ward"] == "lung") + 0.2 * x["smoker"] * (x["risk"] > 0)
        return _columns(0, -lowering) + (0.85 * x["risk"] + 0.1 + 0.3 * z)[:, None]

    return World(
        ("wait", "drug"),
        logging=lambda x: _columns(-np.inf, 0.5 * x["risk"] - 0.3 * _age(x), 0),
        habit=lambda x, z: _columns(0, 3 * z - 2.5 + 0 * x["risk"]),
        reward=lambda x, z: _columns(-0.3, -0.9) - 0.1 * _age(x)[:, None] - 10 * collapse(x, z),
        drift=drift,
        ending=lambda x, z: np.maximum(collapse(x, z), 0.4 * (x["risk"] < -1)[:, None]),
        adherence=(0.7, 0.5),
        advice_cost=0.05,
        discount=0.95,
        visits=30,
    )


def _dosing():
    """Risk is best in the middle, and a dose moves it either way. No default was tuned on this."""

    def drift(x, z):
        strength = 0.7 * (80 / x["weight"]) ** 2 * np.where(np.isin(x["site"], ["B", "E"]), 0.3, 1)
        return _columns(0, strength, -strength) + (0.9 * x["risk"] + 0.6 * z - 0.15)[:, None]

    def reward(x, z):
        side_effect = 0.3 + 0.4 * np.isnan(x["lab"]) * (x["pulse"] > 75)
        return _columns(0, -side_effect, -0.4) + (_health(x) / 4 - x["risk"] ** 2 / 2)[:, None]

    return World(
        ("hold", "raise", "lower"),
        logging=lambda x: _columns(-np.inf, -0.5 * x["risk"], 0.5 * x["risk"] + 0.3 * _age(x), 0.3),
        habit=lambda x, z: _columns(0, -2.5, 3 * z - 2.5 + 0 * x["risk"]),
        reward=reward,
        drift=drift,
        adherence=(0.6, 0.4),
        noise=1.5,
        advice_cost=0.1,
        discount=0.85,
        visits=8,
    )


WORLDS = {"slopes": _slopes, "steps": _steps, "clinic": _clinic, "ward": _ward, "dosing": _dosing}
