"""Simulated people who tire, trust or stop responding: `python -m experiments.changing_people`.

Cases are of low, mid and high risk. Habit treats a tenth of them, and a fair coin shows the advice
to treat. Each person has a mind in [0, 1], which sets their θ and which the log does not hold.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np

import aaq_jax as aaq
from aaq_jax.logs.changes import Changes
from aaq_jax.logs.history import LAST_OUTCOME, RECENT_ADVICE, TIME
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
    """Columns [step, person]. `advises` gets the risk, and the last outcome of followed advice."""
    random = np.random.default_rng(seed)
    trait = world.spread * random.normal(size=people)
    mind = (world.first_mind + trait).clip(0, 1)
    last, rows = np.full(people, np.nan), []
    for step in range(steps):
        risk = random.choice(3, people, p=SHARES)
        shown = advises(risk, last)
        adherence = 0.95 - 0.85 * mind
        treats = (shown & (random.random(people) < adherence)) | (random.random(people) < HABIT)
        worth = np.take(world.worth, risk) * (1 - step / world.fades_by)
        reward = np.take(world.waiting, risk) + treats * worth - 2 * trait
        reward += NOISE * random.normal(size=people)
        rows.append((risk, shown, treats, reward, shown * adherence * (1 - HABIT) * worth))
        last = np.where(shown & treats, reward, last)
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


def as_function(fit, labels=RISKS):
    """The rule for one run, which keeps up its history as it goes. `advise` would derive it
    again."""
    if not fit.features:
        advised = np.array([each is not None for each in fit.advise({"state": labels})])
        return lambda state, last: advised[state]
    policy, memory = fit.rule._form, fit.rule._context.memory
    first, *derived = policy.encoding.features
    places = np.array([first.categories.index(name) for name in labels])
    history = {TIME: 0, RECENT_ADVICE: 0}

    def advises(state, last):
        known = history | {LAST_OUTCOME: last}
        own = [np.clip(known[f.name] + 0 * state, f.knots[0], f.knots[-1]) for f in derived]
        shown = policy.advise(policy.encoding.encode(np.column_stack([places[state], *own]))) >= 0
        history[RECENT_ADVICE] = memory * history[RECENT_ADVICE] + (1 - memory) * shown
        history[TIME] += 1
        return shown

    return advises


def fit_quietly(log, **settings):
    with warnings.catch_warnings(action="ignore"):
        return aaq.fit(log, randomised="advice", **settings)


def judge(world, seed):
    """A decision's gain is in the long run, or in the 200 decisions of a fading effect."""
    fit = fit_quietly(log_of(world, seed))
    steps, skipped = (LONG_RUN, LONG_RUN // 3) if world.moves_with else (200, 0)
    long_run = play(world, as_function(fit), 300, steps, 1)["gain"][skipped:].mean()
    first = play(world, as_function(fit), 4000, 60, 2)["gain"].mean(axis=1)
    truth = first @ DISCOUNT ** np.arange(60) if world.moves_with else long_run
    covered = fit.improvement_low <= truth <= fit.improvement_high
    return fit.changes[0].is_clear, fit.advised_share > 0, covered, long_run / best_gain(world)


def changing_table(pool, seeds, quick):
    def row(name):
        found = np.array(list(pool.map(judge, [CHANGING[name]] * seeds, range(seeds)))).T
        noticed, has_rule, covered, gain = found
        shares = noticed.mean(), has_rule.mean(), covered.sum() / max(has_rule.sum(), 1)
        return name, *(f"{share:.0%}" for share in shares), estimate(gain, 2)

    table(["people", "noticed", "a rule", "covered", "gain"], map(row, some(CHANGING, quick)))


def walk(advises, people, seed):
    """StepCountJITAI (Karine and Marlin 2024) with the context known, so that a message is always
    tailored rightly: it earns 200·(1 − habituation), and adds 0.05 to that. Columns [step,
    person]."""
    random, habituation, rows = np.random.default_rng(seed), np.full(people, 0.1), []
    last = np.full(people, np.nan)
    for step in range(50):
        context = random.integers(2, size=people) * (step > 0)
        shown = advises(context, last)
        habituation = np.where(shown, np.minimum(habituation + 0.05, 1), 0.9 * habituation)
        reward = 0.1 + shown * 200 * (1 - habituation)
        rows.append((context, shown, reward))
        last = np.where(shown, reward, last)
    return map(np.array, zip(*rows, strict=True))


def step_count(seed, people=200):
    """What a decision earns under the rule from a log that withholds 60% of the messages."""
    coin = np.random.default_rng([seed, 1])
    context, shown, reward = walk(lambda *_: coin.random(people) < 0.4, people, seed)
    step, person = np.indices(shown.shape).reshape(2, -1)
    log = {"person": person, "step": step, "state": context.ravel(), "reward": reward.ravel()}
    fit = fit_quietly(log | {"recommended": np.where(shown.ravel(), "send", "")})
    _, sent, earned = walk(as_function(fit, np.arange(2)), 200, 1)
    return sent.mean(), earned.mean(), reward.mean()


def step_count_table(pool, seeds):
    sent, earned, logged = np.transpose(list(pool.map(step_count, range(seeds))))
    *_, always = walk(lambda context, _: context >= 0, 1, 0)
    cells = estimate(sent, 2), estimate(earned, 1), estimate(logged, 1), f"{always.mean():.1f}"
    table(["the rule sends", "and earns", "the log earns", "always sending earns"], [cells])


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
    """Whether a change is reported; and whether it is one that brings in the history."""
    changes = fit_quietly(steady_log(name, seed), evaluate="as-logged").changes
    return any(each.is_clear for each in changes), Changes(changes).history(False) is not None


def steady_table(pool, seeds, quick):
    def row(name):
        found = list(pool.map(alarms, [name] * seeds, range(seeds), chunksize=10))
        return name, *(f"{share:.1%}" for share in np.mean(found, axis=0))

    names = [*SIZES, "machine replacement", "the informed operator"]
    table(
        ["nobody changes", "a change is reported", "the history is used"],
        map(row, some(names, quick)),
    )


if __name__ == "__main__":
    arguments = options(__doc__)
    with two_workers() as pool:
        changing_table(pool, 2 if arguments.quick else 30, arguments.quick)
        step_count_table(pool, 2 if arguments.quick else 20)
        steady_table(pool, 2 if arguments.quick else 300, arguments.quick)
