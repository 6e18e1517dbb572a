"""How often `fit` releases a useless rule, and its intervals hold: `python -m
experiments.confirmation`.

Treating adds an `effect` to the outcome. People also treat whoever looks unwell, which lowers the
outcome and is not logged, so the action is confounded. A fair coin shows the advice to treat.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np

import aaq_jax as aaq
from experiments.common import options, some, table, two_workers
from experiments.logs import share

ADHERENCE, UNWELL, DISCOUNT, STATES = 0.6, 0.3, 0.9, 10


class Kind(NamedTuple):
    """`visits` rows make an episode or, if there are `people`, a person."""

    rows: int
    has_features: bool = False
    visits: int = 1
    people: str = ""
    ends: bool = False


KINDS = {
    "ten states, 300 rows": Kind(300),
    "ten states": Kind(4000),
    "features": Kind(2000, has_features=True),
    "sequences of states": Kind(4000, visits=10),
    "the same, ending after five visits": Kind(4000, visits=5, ends=True),
    "sequences of features": Kind(3000, has_features=True, visits=10),
    "40 people who differ": Kind(4000, visits=100, people="differ"),
    "the same, randomised by person": Kind(4000, visits=100, people="are randomised"),
}


def log_of(kind, effect, seed):
    """The case is a risk that drifts by itself, and that treatment lowers by half of `effect`."""
    random, units = np.random.default_rng(seed), kind.rows // kind.visits
    level, response = random.normal(size=(2, units)) * bool(kind.people) * [[0.7], [0.5]]
    arm, risk, rows = random.permutation(units) % 2 == 0, random.normal(size=units), []
    for step in range(kind.visits):
        shown = arm if kind.people == "are randomised" else random.random(units) < 0.5
        unwell = random.random(units) < UNWELL
        treats = unwell | (shown & (random.random(units) < ADHERENCE))
        seen = risk if kind.has_features else np.digitize(risk, np.linspace(-1.3, 1.3, STATES - 1))
        cost = seen / (1 if kind.has_features else 3)
        reward = (
            (effect + response) * treats - 1.5 * unwell - cost + level + random.normal(size=units)
        )
        row = {"risk" if kind.has_features else "state": seen, "reward": reward}
        row |= {
            "recommended": np.where(shown, "treat", ""),
            "action": np.where(treats, "treat", "wait"),
        }
        row |= {"noise": random.normal(size=units)} if kind.has_features else {}
        if kind.visits > 1:
            row |= {
                "person" if kind.people else "episode": np.arange(units),
                "step": np.full(units, step),
            }
        rows.append(
            row | ({"terminal": np.full(units, step == kind.visits - 1)} if kind.ends else {})
        )
        risk = (
            random.normal(size=units)
            if kind.people
            else next_risk(kind, seen, effect * treats, random)
        )
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}


def next_risk(kind, seen, effect, random):
    """From the case as it is logged, so that the log is Markov."""
    risk = seen if kind.has_features else (seen - 4.5) / 3
    return 0.6 * risk - 0.5 * effect + 0.8 * random.normal(size=len(seen))


@functools.cache
def always_adds(kind, effect):
    """The true improvement of advising always, with the same random numbers for both policies."""
    moved = ADHERENCE * (1 - UNWELL)
    if kind.visits == 1 or kind.people:
        return moved * effect
    values = []
    for adherence in ADHERENCE, 0:
        random, total = np.random.default_rng(0), 0
        risk = random.normal(size=200_000)
        for step in range(kind.visits if kind.ends else 80):
            treats = (random.random(len(risk)) < UNWELL) | (random.random(len(risk)) < adherence)
            seen = (
                risk if kind.has_features else np.digitize(risk, np.linspace(-1.3, 1.3, STATES - 1))
            )
            total += (
                DISCOUNT**step * (effect * treats - seen / (1 if kind.has_features else 3)).mean()
            )
            risk = next_risk(kind, seen, effect * treats, random)
        values.append(total)
    return values[0] - values[1]


def fitted(kind, effect, seed, **settings):
    features = ["risk", "noise"] if kind.has_features else None
    with warnings.catch_warnings(action="ignore"):
        return aaq.fit(
            log_of(kind, effect, seed), randomised="advice", features=features, **settings
        )


def judge(kind, seed):
    """Whether useless and harmful advice get a rule, and whether a fixed rule's interval holds.

    A fit that gives no interval counts as a miss.
    """
    useless, harmful = (fitted(kind, effect, seed).advised_share > 0 for effect in (0, -0.3))
    fixed = fitted(kind, 0.4, seed, evaluate="always:treat")
    return (
        useless,
        harmful,
        fixed.improvement_low <= always_adds(kind, 0.4) <= fixed.improvement_high,
    )


def useless_states(seed):
    """Of a rule from a log in which advice gains in the first state alone; and all its states."""
    log = log_of(KINDS["ten states"], 0, seed)
    log["reward"] += 2.0 * (log["action"] == "treat") * (log["state"] == 0)
    advised = [
        row["state"] for row in aaq.fit(log, randomised="advice").rows() if row["recommendation"]
    ]
    return np.count_nonzero(advised), len(advised)


if __name__ == "__main__":
    quick = options(__doc__).quick
    seeds = range(2 if quick else 400)
    with two_workers() as pool:
        found = (
            (
                name,
                np.transpose(
                    list(pool.map(judge, [KINDS[name]] * len(seeds), seeds, chunksize=10))
                ),
            )
            for name in some(KINDS, quick)
        )
        header = ["log", "rows", "a rule, if useless", "if harmful", "a fixed rule is covered"]
        table(header, ([name, f"{KINDS[name].rows:,}", *map(share, own)] for name, own in found))
        useless, advised = np.sum(list(pool.map(useless_states, seeds)), axis=0)
    table(["advised states", "useless"], [[advised, f"{useless / max(advised, 1):.1%}"]])
