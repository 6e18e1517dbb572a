"""What each advice adds to silence in its state, and how far the coin may help to tell."""

from typing import NamedTuple

import numpy as np

from aaq_jax.learning.pooling import FEWEST_COMPARED_ROWS, dispersion, own_weight
from aaq_jax.logs import thresholds
from aaq_jax.logs.adherence import Following
from aaq_jax.logs.plug_in.model import EmpiricalModel, Evaluation


class Advantages(NamedTuple):
    """All [state, action]. `support` is the rows behind each, or their equivalent."""

    mean: np.ndarray
    variance: np.ndarray
    support: np.ndarray


def _by_coin(model: EmpiricalModel, current: Evaluation, following: Following) -> Advantages:
    view, habit = model.taken, model.coin_habit
    fitted = view.residuals(current.value, model.targets(current))
    variance = view.smoother.variances(fitted.noise, habit.law).of_difference.clip(0)
    adherence = following.adherence
    return Advantages(
        adherence * habit.deviations(fitted.q), adherence**2 * variance, view.smoother.support
    )


def _by_advice(model: EmpiricalModel, current: Evaluation, following: Following) -> Advantages:
    advised, habitual, habit = model.advised, model.habitual, model.own_habit
    targets = model.targets(current)
    shown, unasked = (view.residuals(current.value, targets) for view in (advised, habitual))
    silence = (habit.law * unasked.q).sum(axis=1, keepdims=True)
    of_advice = advised.smoother.variances(shown.noise, habit.law).of_q
    of_silence = habitual.smoother.variances(unasked.noise, habit.law).of_mean
    # A row that went against its advice counts on both sides, and so partly cancels.
    on_silence = habitual.at_groups(habit.law / habitual.smoother.support.clip(1))
    log = model.log
    products = log.weights * shown.errors * (targets - silence[log.state, 0]) + log.scatter
    shared = advised.total(on_silence * products) / advised.smoother.support.clip(1)
    separate = of_advice + of_silence + habit.variance(unasked.q)
    variance = np.maximum(separate - 2 * shared, separate / 10)
    shows_habit = (habit.law * ~habitual.smoother.guessed).sum(axis=1, keepdims=True) > 0.5
    return Advantages(
        following.scale * (shown.q - silence),
        following.scale**2 * variance,
        advised.smoother.support * shows_habit,
    )


def advantages(model: EmpiricalModel, current: Evaluation, following: Following) -> Advantages:
    """Of advising once and going on as `current` does, before the cost.

    Mixing the variances as the means are mixed allows for the coin's bias, if the weights are
    those of `shrinkage_weights`.
    """
    weight = model.coin_weight[:, None]
    needs_advice = ~model.premises.uses_coin[:, None]
    if weight.min() == 1:
        coin = _by_coin(model, current, following)
        if not needs_advice.any():
            return coin
        # The coin may choose, but only among the advice that the basis can then value.
        enough = (thresholds.NEGLIGIBLE_SHARE * model.log.counts().visits()).clip(
            1, thresholds.FEW_ROWS
        )
        was_shown = model.advised.smoother.support >= enough
        return coin._replace(support=coin.support * (was_shown | ~needs_advice))
    direct = _by_advice(model, current, following)
    if weight.max() == 0:
        return direct
    coin = _by_coin(model, current, following)
    return Advantages(
        direct.mean + weight * (coin.mean - direct.mean),
        direct.variance + weight * (coin.variance - direct.variance),
        np.where(needs_advice, direct.support, coin.support),
    )


def shrinkage_weights(model: EmpiricalModel, following: Following) -> np.ndarray:
    """How far to shrink each state's estimates toward the coin's, by empirical Bayes; [state].

    The coin's estimates are precise but may be biased. Their distance d from those by advice has
    the variance s² by chance, and ρ·σ² more from bias, where σ² is that of one target. ρ is
    estimated by moments over all pairs, and the weight is s² / (s² + ρ·σ²).
    """
    if model.coin_weight.min() == 1:
        return model.coin_weight
    current = model.without_advice
    coin, direct = _by_coin(model, current, following), _by_advice(model, current, following)
    by_chance = np.maximum(direct.variance - coin.variance, direct.variance / 10)
    compared = np.minimum(coin.support, direct.support) >= FEWEST_COMPARED_ROWS
    compared &= (by_chance > 0) & (model.coin_weight == 0)[:, None]
    if not compared.any():
        return model.coin_weight
    noise = model.taken.residuals(current.value, model.targets(current)).noise
    precision = np.where(compared, noise / by_chance.clip(1e-300), 0)
    excess = (direct.mean - coin.mean)[compared] ** 2 / by_chance[compared] - 1
    bias_share = dispersion(excess, precision[compared], np.ones(len(excess))).value.clip(0)
    typical_precision = precision.sum(axis=1) / compared.sum(axis=1).clip(1)
    return 1 - own_weight(typical_precision, bias_share)
