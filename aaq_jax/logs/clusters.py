"""Rows that share an episode or a person may share their luck. Folds and intervals allow for it."""

import numpy as np
import scipy.sparse
import scipy.special

from aaq_jax.logs.log import Log, OutcomeLog

FOLDS = 5
_FEWEST_EPISODES = 30
_BY_CHANCE = 0.01
_MIXED_SHARE = 0.1


def units(log: Log) -> np.ndarray:
    """What each row is sampled with: its episode, or itself if episodes are few; 0, 1, 2, …"""
    if isinstance(log, OutcomeLog) and log.episode is not None:
        episodes, episode = np.unique(log.episode, return_inverse=True)
        if len(episodes) >= _FEWEST_EPISODES:
            return episode
    return np.arange(len(log))


def deal_folds(log: Log, random: np.random.Generator) -> np.ndarray:
    """Each row's fold."""
    unit = units(log)
    return (random.permutation(unit.max() + 1) % FOLDS)[unit]


def _totals(effects: np.ndarray, cluster: np.ndarray) -> tuple[np.ndarray, float]:
    """Each cluster's sum, and the degrees of freedom of their squares."""
    sizes = np.bincount(cluster)
    totals = np.bincount(cluster, effects - effects.mean())[sizes > 0]
    weight = np.bincount(cluster, np.abs(effects)) / max(np.abs(effects).sum(), 1e-300)
    return totals, max(1 / max(float(weight @ weight), 1e-300) - 1, 1)


def design_effect(effects: np.ndarray, unit: np.ndarray | None) -> float:
    """How many rows tell as much as one would, if it shared its luck with no other; 1 or more."""
    if unit is None or not (of_rows := np.var(effects) * len(effects)):
        return 1.0
    totals, _ = _totals(effects, unit)
    return max(float(totals @ totals / of_rows), 1.0)


def cluster_margin(effects: np.ndarray, cluster: np.ndarray, fitted_means: int = 1) -> float:
    """Half of a 95% interval for Σ effects, if only the clusters are independent."""
    totals, freedom = _totals(effects, cluster)
    clusters, freedom = freedom + 1, max(freedom + 1 - fitted_means, 1)
    variance = totals @ totals * clusters / freedom
    return float(scipy.special.stdtrit(freedom, 0.975) * np.sqrt(variance))


def arms_of_people(log: Log) -> np.ndarray | None:
    """How many people mostly got each advice, or none, if the advice went by person."""
    if log.person is None or len(np.unique(log.recommended)) < 2:
        return None
    counts = scipy.sparse.coo_array(
        (np.ones(len(log)), (log.person + 1, log.recommended + 1))
    ).tocsr()
    others = len(log) - np.bincount(log.recommended + 1).max()
    if len(log) - counts.max(axis=1).sum() > _MIXED_SHARE * others:
        return None
    usual = np.ravel(counts.argmax(axis=1))[np.unique(log.person + 1)]
    return np.unique(usual, return_counts=True)[1]


def shared_margin(effects: np.ndarray, log: Log) -> float:
    """The wider `cluster_margin` of episodes and of people; 0 if they share no more than chance."""
    margin, of_rows = 0.0, np.var(effects) * len(effects)
    person = None if log.person is None else log.person + 1
    for cluster in log.episode if isinstance(log, OutcomeLog) else None, person:
        if cluster is not None and of_rows > 0:
            totals, freedom = _totals(effects, cluster)
            if scipy.special.chdtrc(freedom, freedom * (totals @ totals) / of_rows) < _BY_CHANCE:
                margin = max(margin, cluster_margin(effects, cluster))
    if person is not None and (arms := arms_of_people(log)) is not None:
        margin = max(margin, cluster_margin(effects, person, fitted_means=len(arms)))
    return margin
