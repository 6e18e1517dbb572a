"""Simulated advisers who see more than the log: `python -m experiments.informed_advisers`.

In each decision one of two actions is right, and the log does not hold which. The person and the
adviser each see a noisy sign of it. People follow more when their own sign is faint.
"""

import itertools
import warnings
from typing import NamedTuple

import numpy as np

import aaq_jax as aaq
from aaq_jax.logs.history import MODERATORS
from experiments.common import estimate, options, some, table, two_workers

ACTIONS, LEVELS, DISCOUNT, LENGTH = np.array(["run", "repair"]), 5, 0.9, 20


class Study(NamedTuple):
    """`logs` is what the log holds beside the advice that was shown: "hidden", "initial" or ""."""

    is_sequence: bool
    has_features: bool
    logs: str = ""
    rows: int = 6000
    fault_lasts: float = 0.0


STUDIES = {
    "one decision, states": Study(False, False),
    "one decision, states, hidden advice": Study(False, False, "hidden"),
    "one decision, features": Study(False, True),
    "one decision, features, first answer": Study(False, True, "initial", rows=2000),
    "sequence, states": Study(True, False, rows=20_000),
    "sequence, states, hidden advice": Study(True, False, "hidden", rows=20_000),
    "sequence, features": Study(True, True, rows=20_000),
    "sequence, states, faults that last": Study(True, False, rows=20_000, fault_lasts=0.5),
}


def play(study, shows, episodes, steps, seed):
    """Columns [step, episode]. Faults grow likelier with wear, where the adviser also sees better.

    At the lowest wear people see more than the adviser, whose advice then does harm.
    """
    random, rows = np.random.default_rng(seed), []
    wear, is_faulty = random.integers(LEVELS, size=episodes), np.zeros(episodes, bool)
    for step in range(steps):
        stays = is_faulty & (random.random(episodes) < study.fault_lasts)
        is_faulty = stays | (random.random(episodes) < 0.25 + 0.1 * wear)
        truth = 2.0 * is_faulty - 1
        own = truth * (1.2 - 0.25 * wear) + random.normal(size=episodes)
        advice = truth * (0.1 + 0.4 * wear) + random.normal(size=episodes) > 0
        case = {
            "state": wear,
            "wear": wear + random.uniform(-0.4, 0.4, episodes),
            "load": random.normal(size=episodes),
            "recommended": ACTIONS[1 * advice],
            "first": ACTIONS[1 * (own > 0)],
        }
        shown = shows(case)
        follows = shown & (random.random(episodes) < np.where(np.abs(own) < 1, 0.8, 0.4))
        repairs = np.where(follows, advice, own > 0)
        usual = 0.3 * random.normal(size=episodes) - 0.1 * wear + 0.1 * case["load"]
        outcomes = {
            "reward": usual + (repairs == is_faulty),
            "first_reward": usual + ((own > 0) == is_faulty),
            "episode": np.arange(episodes),
            "step": np.full(episodes, step),
        }
        rows.append(case | outcomes | {"shown": shown, "action": ACTIONS[1 * repairs]})
        wear = (wear + np.where(is_faulty, np.where(repairs, -1, 2), 0)).clip(0, LEVELS - 1)
        is_faulty &= ~repairs
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def log_of(study, seed):
    """The columns, and the arguments of `fit` that name them."""
    coin, steps = np.random.default_rng([seed, 1]), LENGTH if study.is_sequence else 1
    share = 1 if study.logs == "initial" else 0.6
    played = play(
        study,
        lambda case: coin.random(len(case["state"])) < share,
        study.rows // steps,
        steps,
        seed,
    )
    log = {name: column.ravel() for name, column in played.items()}
    names = ["recommended", "action", "reward", *["episode", "step"] * study.is_sequence]
    names += ["wear", "load"] if study.has_features else ["state"]
    settings = {"features": ["wear", "load"] if study.has_features else None}
    if study.logs == "hidden":
        names.append("shown")
    else:
        log["recommended"] = np.where(log["shown"], log["recommended"], "")
    if study.logs == "initial":
        names += ["first", "first_reward"]
        settings["columns"] = {"initial": "first", "initial_reward": "first_reward"}
    return {name: log[name] for name in names}, settings


def true_improvement(study, shows):
    """With the same random numbers for the rule and for no advice."""
    episodes, steps = (6000, 50) if study.is_sequence else (200_000, 1)
    with_rule, without = (
        play(study, each, episodes, steps, 0)["reward"].mean(axis=1) for each in (shows, never)
    )
    return (with_rule - without) @ DISCOUNT ** np.arange(steps)


def never(case):
    return np.zeros(len(case["state"]), bool)


def always(case):
    return ~never(case)


def judge(study, seed):
    log, settings = log_of(study, seed)
    with warnings.catch_warnings(action="ignore"):
        showing = aaq.fit(log, randomised="showing", **settings)
        is_plain = not set(MODERATORS) & set(showing.features)  # or else it counts as no advice
        truth = (
            true_improvement(study, lambda case: np.not_equal(showing.advise(case), None))
            if is_plain
            else 0
        )
    return (
        showing.as_logged_low,
        showing.as_logged_high,
        is_plain and showing.advised_share > 0,
        is_plain and showing.improvement_low <= truth <= showing.improvement_high,
        truth,
    )


def row(pool, name, seeds):
    study = STUDIES[name]
    as_logged = true_improvement(study, always)
    found = np.array(list(pool.map(judge, itertools.repeat(study), range(1, seeds + 1)))).T
    low, high, has_rule, covered, truth = found
    covers_as_logged = (low <= as_logged) & (as_logged <= high)
    of_rules = covered @ has_rule / max(has_rule.sum(), 1)
    shares = covers_as_logged.mean(), np.isnan(low).mean(), has_rule.mean(), of_rules
    texts = [f"{share:.1%}" for share in shares]
    return name, f"{study.rows:,}", f"{as_logged:.3f}", *texts, estimate(truth)


if __name__ == "__main__":
    arguments = options(__doc__)
    header = ["study", "rows", "as logged", "covered", "blocked", "a rule", "covered"]
    with two_workers() as pool:
        rows = (
            row(pool, name, 2 if arguments.quick else 40) for name in some(STUDIES, arguments.quick)
        )
        table([*header, "its gain"], rows)
