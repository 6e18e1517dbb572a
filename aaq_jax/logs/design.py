"""The design of a study, which the user declares; and what it makes of the log's rows."""

import shlex
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from aaq_jax.logs.history import MODERATORS, TIME, History, Order, moderators_of
from aaq_jax.logs.intervals import Clusters, differ_by_group
from aaq_jax.logs.log import FEW_ROWS, Log, group_means
from aaq_jax.logs.models.features import Feature
from aaq_jax.logs.options import ADVICE, FIRST_ANSWER, SHOWING, Options
from aaq_jax.logs.reading.features import MOST_CATEGORIES
from aaq_jax.logs.reading.roles import COUNT, ELIGIBLE, INITIAL
from aaq_jax.logs.rule import Rule
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import Labels, label_coordinates

_FEWEST_ROWS, _MOST_ACTIONS, _MOST_LEVELS = 100, 20, 1200
_FEWEST_CLUSTERS_AN_ARM = 3
_REFUSAL_LEVEL = 0.001

_UNDECLARED = """say how the advice in {source} was decided, since no log can show that:
  --randomised advice    chance picked the advice, or none (or give --columns propensity=NAME)
  --randomised showing   an adviser picked it, and chance decided whether it was shown
  --columns initial=NAME initial_reward=NAME    people answered before they saw it
  --assume advice        it was not randomised, but depended on the state or the features alone
  --assume coin          people knew nothing that the log lacks, so actions can be compared
If none of these holds, the log cannot tell what the advice did."""


class Design(NamedTuple):
    """Fixed before any estimate.

    Attributes:
        randomised: what chance is known to have decided.
        basis: the identifying assumption of the values; None if only θ is identified.
        passes_on: a rule may show the adviser's own advice or withhold it, and never picks it.
    """

    randomised: str | None
    basis: str | None
    passes_on: bool


class Study(NamedTuple):
    """All that the user gave: a log of all the table's rows, and any baseline and rule with it."""

    whole: Log
    design: Design
    options: Options
    baseline: np.ndarray | None
    rule: Rule | None

    def baseline_in(self, log: Log) -> np.ndarray | None:
        """The given one, [case, action]. With features, each row is a case."""
        if self.baseline is None or not log.features:
            return self.baseline
        return self.baseline[log.state]


def declare(log: Log, options: Options, rule_passes_on: bool) -> Design:
    has_one_arm = log.sole_advice is not None and log.computed is None and log.is_assigned is None
    by_propensity = SHOWING if log.is_of_showing and not has_one_arm else ADVICE
    is_drawn = log.is_ours or log.propensity is not None
    randomised = options.randomised or (by_propensity if is_drawn else None)
    if not (randomised or options.assume or log.initial is not None):
        raise InputError(_UNDECLARED.format(source=log.source))
    by_first_answer = log.initial is not None and options.randomised != ADVICE
    basis = options.assume or (ADVICE if randomised else None)
    if by_first_answer and log.initial_reward is not None and options.assume is None:
        basis = FIRST_ANSWER
    passes_on = randomised == SHOWING or by_first_answer or rule_passes_on
    if options.rests_on_adherence:
        flag = f"--assume {basis}" if options.adherence is None else "--adherence"
        if passes_on or not log.has_actions:
            cause = "the adviser's own advice is valued" if passes_on else "no action is logged"
            raise InputError(f"{cause}, so rows are compared by the advice alone; drop {flag}")
    is_of_own = log.propensity is not None and not log.is_of_showing and log.sole_advice is None
    if passes_on and basis == ADVICE and is_of_own:
        raise InputError(
            f"{log.source}: {log.title('propensity')} is the chance of each row's own advice, "
            "and a rule of when to show needs the chance that any is shown"
        )
    if not log.is_ours:
        _check_labels(log)
    return Design(randomised, basis, passes_on)


def _check_labels(log: Log) -> None:
    """A control arm with a name, or actions spelled in two ways, would pass for advice."""

    def count(column: np.ndarray | None) -> np.ndarray:
        known = np.zeros(0, int) if column is None else column[column >= 0]
        return np.bincount(known, minlength=len(log.actions))

    advised, is_taken = count(log.own_advice), count(log.action) > 0
    title = log.title("recommended")
    if log.has_actions and (foreign := count(log.initial) * ~is_taken).max() >= FEW_ROWS:
        raise InputError(
            f"{log.source}: {log.title(INITIAL)} {log.actions[foreign.argmax()]!r} is never a "
            f"final {log.title('action')}; spell both alike, or give --columns initial= if it is "
            "no first answer"
        )
    if log.has_actions and (untaken := advised * ~is_taken).max() >= FEW_ROWS:
        label = log.actions[untaken.argmax()]
        raise InputError(
            f"{log.source}: nobody ever takes the advice {label!r}. If it means no advice, give "
            f"--no-advice {shlex.quote(str(label))}; or else spell {title} as "
            f"{log.title('action')} is spelled, or give --columns action="
        )
    is_told = log.no_advice or log.initial is not None or "shown" in log.titles
    # If all do as advised, the two readings compare the same rows, and give the same θ.
    is_moot = log.has_actions and log.followed.all()
    has_no_blank = (log.recommended >= 0)[log.is_eligible].all()
    if np.count_nonzero(advised) == 2 and has_no_blank and not (is_told or is_moot):
        one, other = (log.actions[each] for each in np.flatnonzero(advised).tolist())
        raise InputError(
            f"{log.source}: {title} is always {one!r} or {other!r}. Does one of them mean no "
            "advice? Then give --no-advice with that value; or, if both are advice, --no-advice ''"
        )


def arrange(whole: Log, design: Design, history: History | None = None) -> Log:
    """The rows to analyse, with the features and the endings that the design implies."""
    log, by_first_answer = replace(whole, passes_on=design.passes_on), design.basis == FIRST_ANSWER
    if by_first_answer:  # it shows what one decision would have come to, but not where it led
        log = replace(log, terminal=np.ones(len(log), bool), propensity=None, is_assigned=None)
    derived: dict[str, np.ndarray] = {}
    if history is not None:
        log, derived = _with_history(log, history, is_sequence=not by_first_answer)
    is_used = log.is_complete & (log.is_eligible | log.is_sequence)
    if by_first_answer:
        is_used &= log.recommended >= 0
    if is_used.sum() < 2:
        raise InputError(f"{log.source} has fewer than two rows that can be used")
    log = log if is_used.all() else log.take(is_used)
    derived = {name: values[is_used] for name, values in derived.items()}

    roles: dict[str, tuple[Labels, np.ndarray]] = {}
    if log.initial is not None:
        roles[INITIAL] = log.actions, log.initial
    if not log.is_eligible.all():
        roles[ELIGIBLE] = (0, 1), 1 * log.is_eligible
    knows_advice = log.passes_on and (log.computed is not None or by_first_answer)
    if knows_advice and np.ptp(own := log.own_advice):
        none = [value for value in log.no_advice if value != ""][:1]
        index = np.where(own < 0, len(log.actions) if none else -1, own)
        roles["recommended"] = (*log.actions, *none), index
        log = replace(log, is_eligible=log.is_eligible & (own >= 0))
    if log.features or roles or derived:
        log = _with_features(log, roles, derived)
    return log


def _with_history(
    log: Log, history: History, is_sequence: bool
) -> tuple[Log, dict[str, np.ndarray]]:
    """Each person's rows become a sequence, if advice acts on them and they are in no episodes."""
    order = Order.of(log)
    if order is None or COUNT in log.titles:
        raise InputError(
            f"--history needs several rows of each person in order, which {log.source} lacks; give "
            "--columns person=NAME step=NAME"
        )
    if taken := {feature.name for feature in log.features} & set(MODERATORS):
        raise InputError(f"the history has the feature {taken.pop()!r}; rename that column")
    derived, next_row = moderators_of(log, order, history.memory), order.next_row()
    # Time stops short of its end, or the last rows would lead to cases that no row shows.
    latest = np.quantile(derived[TIME][next_row >= 0], 0.9, method="lower")
    derived[TIME] = derived[TIME].clip(max=latest)
    derived = {k: derived[k] for k in history.moderators if not np.isnan(derived[k]).all()}
    if is_sequence and history.is_sequence and not log.is_sequence:
        next_state, terminal = np.append(log.state, -1)[next_row], np.zeros(len(log), bool)
        links = {"next_row": next_row, "next_state": next_state, "terminal": terminal}
        log = replace(log, **links, episode=order.whose, visit=order.position())
    return log, derived


def _with_features(
    log: Log, roles: dict[str, tuple[Labels, np.ndarray]], derived: dict[str, np.ndarray]
) -> Log:
    """The state is a feature too, since the advice may have depended on it."""
    had_next = log.episode is None and log.is_sequence
    if len(log.states) > 1:
        if len(log.states) > MOST_CATEGORIES:
            value = 1.0 * label_coordinates(log.states, ())[0][:, 0]
            feature = Feature.number(log.title("state"), value[log.state])
        else:
            value = np.arange(len(log.states), dtype=float)
            feature = Feature.category(log.title("state"), log.states, log.state)
        following = np.where(log.next_state < 0, log.state, log.next_state)
        log = log.with_feature(feature, value[log.state], value[following] if had_next else None)
    for role, (labels, index) in roles.items():
        feature = Feature.category(log.title(role), labels, index)
        log = log.with_feature(feature, np.where(index < 0, np.nan, index))
    for name, values in derived.items():
        log = log.with_feature(Feature.number(name, values), values)
    if had_next and log.next_values is None:
        raise InputError(
            f"{log.source}: nothing says which {log.features[-1].name} the next case has; give "
            "--columns episode=NAME"
        )
    if cause := beyond_models(log):
        names = ", ".join(feature.name for feature in log.features[:4])
        raise InputError(f"{log.source}: to model the features ({names}), {cause}")
    return log


def beyond_models(log: Log) -> str:
    """Why the models of features cannot take this log; "" if they can."""
    levels = sum(feature.levels for feature in log.features)
    if len(log) < _FEWEST_ROWS:
        return f"a log needs {_FEWEST_ROWS} rows or more, and this has {len(log)}"
    if len(log.actions) > _MOST_ACTIONS:
        return f"a log may have {_MOST_ACTIONS} actions, and this has {len(log.actions):,}"
    if len(log.states) > MOST_CATEGORIES and not all(isinstance(each, int) for each in log.states):
        return f"a log may have {MOST_CATEGORIES} named states, and this has {len(log.states):,}"
    if levels > _MOST_LEVELS:
        return (
            f"they may have {_MOST_LEVELS:,} categories and spline knots, and these have {levels:,}"
        )
    return ""


def check_clusters(log: Log, clusters: Clusters) -> None:
    if not clusters.is_cluster_randomised:
        return
    first = clusters.first_rows()
    if np.sort(np.bincount(log.advice[first] + 1))[-2:].min() < _FEWEST_CLUSTERS_AN_ARM:
        role = "person" if log.person is not None else "episode"
        raise InputError(
            f"{log.source}: the advice went by {log.title(role)}, and {len(first)} of them are "
            f"too few to tell its effect from their own; if they are alike, give --columns {role}="
        )


def check_last_rows(log: Log, last_row: str | None) -> None:
    """Where a record stops, did the episode end? Only a stop by the clock alone needs no answer.

    So among rows with the same number, stopping must not go with the advice, the action, the
    outcome or the case; and every case must sometimes go on.
    """
    is_said = last_row or log.titles.keys() & {"terminal", "truncated"}
    stops = ~log.terminal & (log.next_row < 0)
    if is_said or log.visit is None or log.reward is None or not stops.any():
        return
    log, stops = log.take(log.is_complete), stops[log.is_complete]
    assert log.visit is not None and log.reward is not None
    quartile = np.searchsorted(np.quantile(log.reward, [0.02, 0.25, 0.5, 0.75, 0.98]), log.reward)
    decisions = {"the advice": log.recommended + 1, "the action": log.action + 1}
    causes = decisions | {"the outcome": quartile} | {x.variable: x.group for x in log.partitions}
    surprise = stops - group_means(log.visit, stops)
    for cause, group in causes.items():
        rows, goes_on = np.bincount(group), np.bincount(group, ~stops)
        always_stop = rows[goes_on == 0].max(initial=0)
        is_certain = cause not in decisions and always_stop > max(len(log) / 20, FEW_ROWS)
        p_value, _ = differ_by_group(surprise, group)
        if is_certain or p_value < _REFUSAL_LEVEL / len(causes):
            raise InputError(
                f"{log.source}: whether an episode's rows stop depends on {cause}. Is the last row "
                "an ending, such as death or discharge? Then give --last-row ending, or mark "
                "endings with --columns terminal=NAME. If only the record stops, give --last-row "
                "censored"
            )
