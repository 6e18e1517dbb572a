"""Simulated people who tire, trust or stop responding: `python -m experiments.changing_people`.

Cases are of low, mid and high risk. Habit treats a tenth of them, and a fair coin shows the advice
to treat. Each person has a mind in [0, 1], which sets their θ and which the log does not hold.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np

import aaq_jax as aaq
from experiments.common import estimate, options, some, table, two_workers

RISKS, SHARES, HABIT, NOISE = np.array(["low", "mid", "high"]), np.array([0.5, 0.3, 0.2]), 0.1, 0.5
DISCOUNT, LONG_RUN = 0.9, 600


class World(NamedTuple):
    """θ is 0.95 − 0.85·mind. A mind keeps the share `memory` of itself whenever it moves.

    Attributes:
        moves_with: "advice" (toward 1 if it is shown, and else toward 0), "outcome" (after followed
            advice, toward 1 if the reward is below 0.5, and else toward 0), or nothing.
        fades_by: the decision by which treating is worth nothing. After that it does harm.
        spread: of the minds and of the rewards between people.
    """

    moves_with: str = ""
    memory: float = 0.8
    first_mind: float = 0.0
    waiting: tuple = (0, -0.5, -1)
    worth: tuple = (0.15, 0.4, 1.5)
    fades_by: float = np.inf
    spread: float = 0.0


CHANGING = {
    "fatigue": World("advice"),
    "fatigue, short memory": World("advice", memory=0.5),
    "fatigue, long memory": World("advice", memory=0.93),
    "trust": World("outcome", memory=0.5, waiting=(0, 0, 0), worth=(0.05, 0.1, 1.5)),
    "fading effect": World(first_mind=0.3, fades_by=100),
}
STEADY = {"alike": World(first_mind=0.5), "who differ": World(first_mind=0.5, spread=0.25)}


def play(world, advises, people, steps, seed):
    """Columns [step, person]. `advises` gets the risk, and the three features of a history."""
    random = np.random.default_rng(seed)
    trait = world.spread * random.normal(size=people)
    mind = (world.first_mind + trait).clip(0, 1)
    recent, last, rows = np.zeros(people), np.full(people, np.nan), []
    for step in range(steps):
        risk = random.choice(3, people, p=SHARES)
        shown = advises(risk, np.full(people, step), recent, last)
        adherence = 0.95 - 0.85 * mind
        treats = (shown & (random.random(people) < adherence)) | (random.random(people) < HABIT)
        worth = np.take(world.worth, risk) * (1 - step / world.fades_by)
        reward = np.take(world.waiting, risk) + treats * worth - 2 * trait
        reward += NOISE * random.normal(size=people)
        rows.append((risk, shown, treats, reward, shown * adherence * (1 - HABIT) * worth))
        recent, last = 0.8 * recent + 0.2 * shown, np.where(shown & treats, reward, last)
        if world.moves_with == "advice":
            mind += (1 - world.memory) * (shown - mind)
        elif world.moves_with == "outcome":
            mind += (1 - world.memory) * ((reward < 0.5) - mind) * (shown & treats)
    names = "risk", "shown", "treats", "reward", "gain"
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def log_of(world, seed, people=60, steps=200):
    coin = np.random.default_rng([seed, 1])
    played = play(world, lambda risk, *_: coin.random(len(risk)) < 0.5, people, steps, seed)
    step, person = np.indices((steps, people)).reshape(2, -1)
    return {
        "person": person,
        "step": step,
        "state": RISKS[played["risk"].ravel()],
        "recommended": np.where(played["shown"].ravel(), "treat", ""),
        "action": np.where(played["treats"].ravel(), "treat", "wait"),
        "reward": played["reward"].ravel(),
    }


@functools.cache
def best_gain(world):
    """A decision, for an adviser who sees the mind: by value iteration on a grid of minds."""
    worth = (1 - HABIT) * np.array(world.worth)[:, None]
    if not world.moves_with:
        left = (1 - np.arange(200) / world.fades_by).clip(0).mean()
        return (0.95 - 0.85 * world.first_mind) * SHARES @ worth[:, 0] * left
    from scipy.stats import norm

    mind, value = np.linspace(0, 1, 401), np.zeros(401)
    adherence = 0.95 - 0.85 * mind
    fails = norm.cdf(0.5, np.add(world.waiting, world.worth), NOISE)[:, None]
    for _ in range(1000):
        up, down = (
            np.interp(world.memory * mind + end, mind, value) for end in (1 - world.memory, 0)
        )
        shown, silent = up, down
        if world.moves_with == "outcome":
            treats = adherence + (1 - adherence) * HABIT
            shown, silent = value + treats * (fails * up + (1 - fails) * down - value), value
        after = SHARES @ np.maximum(adherence * worth + shown, silent)
        gain, value = after[0] - value[0], after - after[0]
    return gain


def as_function(fit):
    """The rule on features that are kept up as they go. `advise` would derive them all again."""
    if not fit.features:
        advised = np.array([each is not None for each in fit.advise({"state": RISKS})])
        return lambda risk, *_: advised[risk]
    policy = fit.rule._form
    state, *derived = policy.encoding.features
    places = np.array([state.categories.index(name) for name in RISKS])
    names = "earlier decisions", "recent advice", "outcome of the last followed advice"

    def advises(risk, *history):
        own = [history[names.index(f.name)].clip(f.knots[0], f.knots[-1]) for f in derived]
        return policy.advise(policy.encoding.encode(np.column_stack([places[risk], *own]))) >= 0

    return advises


def true_gains(world, advises):
    """A decision, in the long run or in the 200 of a fading effect; and from the start."""
    steps = LONG_RUN if world.moves_with else 200
    long_run = play(world, advises, 300, steps, 1)["gain"][steps // 3 * bool(world.moves_with) :]
    first = play(world, advises, 4000, 60, 2)["gain"].mean(axis=1)
    return long_run.mean(), first @ DISCOUNT ** np.arange(60)


def fit_quietly(log, **settings):
    with warnings.catch_warnings(action="ignore"):
        return aaq.fit(log, **settings)


def has(fit, code):
    return any(each.code == code for each in fit.diagnostics)


def judge(world, seed):
    log = log_of(world, seed)
    plain, history = fit_quietly(log), fit_quietly(log, history=True)
    without, _ = true_gains(world, as_function(plain))
    long_run, from_start = true_gains(world, as_function(history))
    return (
        has(plain, "adherence_changes"),
        has(plain, "advice_rate_differs") or not plain.advised_share,
        without / best_gain(world),
        long_run / best_gain(world),
        history.improvement_low <= from_start <= history.improvement_high,
        history.improvement - from_start,
    )


def changing_table(pool, seeds, quick):
    def row(name):
        found = np.array(list(pool.map(judge, [CHANGING[name]] * seeds, range(seeds)))).T
        noticed, warned, without, with_history, covered, error = found
        shares = [f"{each.mean():.0%}" for each in (noticed, warned, covered)]
        gains = [estimate(each, 2) for each in (without, with_history)]
        return (
            name,
            f"{best_gain(CHANGING[name]):.3f}",
            *shares[:2],
            *gains,
            shares[2],
            estimate(error, 2),
        )

    header = ["people", "best gain", "noticed", "caveat, or no rule", "gain", "with history"]
    table([*header, "covered", "error"], map(row, some(CHANGING, quick)))


def steady_log(name, seed):
    if name == "machine replacement":
        return aaq.simulate(
            aaq.envs.machine_replacement(), 0.7, steps=6000, unadvised=0.3, seed=seed
        )
    if name == "the informed operator":
        problem = aaq.envs.machine_replacement(signal=0.25, signal_breaks=0.5)
        return aaq.simulate(problem, 0.7, steps=6000, unadvised=0.3, seed=seed)
    world, people, steps = SIZES[name]
    log = log_of(STEADY[world], seed, people, steps)
    if name.endswith("quit"):  # those who follow least leave first
        follows = (log["action"] == log["recommended"]).reshape(steps, people).mean(axis=0)
        stays = steps * (0.2 + 0.8 * follows.argsort().argsort() / people)
        return {role: column[log["step"] < stays[log["person"]]] for role, column in log.items()}
    return log


SIZES = {
    "60 people alike, 200 rows each": ("alike", 60, 200),
    "60 who differ, 200 rows each": ("who differ", 60, 200),
    "the same, but some quit": ("who differ", 60, 200),
    "10 who differ, 50 rows each": ("who differ", 10, 50),
    "1,000 who differ, 5 rows each": ("who differ", 1000, 5),
}


def alarms(name, seed):
    return has(fit_quietly(steady_log(name, seed), evaluate="as-logged"), "adherence_changes")


def steady_table(pool, seeds, quick):
    def row(name):
        found = list(pool.map(alarms, [name] * seeds, range(seeds), chunksize=10))
        return name, f"{np.mean(found):.1%}"

    names = [*SIZES, "machine replacement", "the informed operator"]
    table(["nobody changes", "false alarms"], map(row, some(names, quick)))


if __name__ == "__main__":
    arguments = options(__doc__)
    with two_workers() as pool:
        changing_table(pool, 2 if arguments.quick else 40, arguments.quick)
        steady_table(pool, 2 if arguments.quick else 1000, arguments.quick)
