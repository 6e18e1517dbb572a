"""The design of a study: what chance decided, and what that makes of its rows and its rule."""

from dataclasses import replace

import numpy as np

from aaq_jax.files.table import Table
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.logs import thresholds
from aaq_jax.logs.diagnostics import Diagnostic, diagnose
from aaq_jax.logs.inference import correlation_p_value
from aaq_jax.logs.log import Log, OutcomeLog
from aaq_jax.logs.options import RANDOMISED_ADVICE, RANDOMISED_SHOWING, Options
from aaq_jax.logs.reading.actions import read_flags
from aaq_jax.logs.reading.episodes import is_sequence
from aaq_jax.logs.reading.new_rows import Context
from aaq_jax.logs.reading.policies import RuleLike, is_as_logged
from aaq_jax.logs.reading.roles import COUNT, ELIGIBLE, INITIAL, INITIAL_REWARD, says_randomised
from aaq_jax.logs.rule import Rule
from aaq_jax.support.checks import InputError
from aaq_jax.support.labels import Labels

_OF_HISTORY = "step", "recommended", "shown", "action", "reward", "cost"


def what_chance_decided(table: Table, log: Log, options: Options) -> str | None:
    """What the user says; or else "advice", if the log has the chance of each row's own advice."""
    is_drawn = says_randomised(table) or (log.propensity is not None and not log.is_of_showing)
    return options.randomised or (RANDOMISED_ADVICE if is_drawn else None)


def cause_of_passing_on(table: Table, evaluate: RuleLike | None, options: Options) -> str | None:
    """In the user's words, why only the adviser's own advice is valued; None if any advice is."""
    if options.randomised == RANDOMISED_SHOWING:
        return "--randomised showing"
    if is_as_logged(evaluate):
        return "--evaluate as-logged"
    if isinstance(evaluate, Rule) and evaluate._context.passes_on:
        return "a rule of when to show"
    if INITIAL in table.columns and options.randomised != RANDOMISED_ADVICE:
        return "the role initial"
    return None


def check_assumptions(table: Table, passing_on: str | None, options: Options) -> None:
    """The stronger bases, and so another θ, compare rows by what was done."""
    cause = passing_on if "action" in table.columns else "no action in the log"
    if cause and (options.adherence is not None or options.assume not in (None, "advice")):
        flag = "--adherence" if options.adherence is not None else f"--assume {options.assume}"
        raise InputError(f"with {cause}, rows are compared by the advice alone, so drop {flag}")


def check_baseline(table: Table) -> None:
    if INITIAL in table.columns:
        raise InputError(f"{table.source}: the first answer is the habit, so give no baseline")
    if "action" not in table.columns:
        raise InputError(f"{table.source}: there is no action, so give no baseline")


def arranged(table: Table, passes_on: bool, options: Options) -> Table:
    """With the episodes and the endings that the design implies.

    A first answer shows what one decision would have come to, but not where it would have led.
    Otherwise a history makes the rows of a person a sequence, unless they are in episodes already.
    """
    columns, titles = dict(table.columns), dict(table.titles)
    has_episodes = is_sequence(table, has_next=False)
    if options.history and COUNT in columns:
        raise InputError("--history needs the order of a person's rows, which counted rows lack")
    if options.history and not has_episodes and not columns.keys() & {"person", "episode"}:
        raise InputError(
            f"--history needs to know whose each row of {table.source} is, and their order; give "
            "--columns person=NAME step=NAME"
        )
    if passes_on and INITIAL_REWARD in columns and options.assume is None:
        columns["terminal"] = [1] * len(table)
    elif options.history and not has_episodes:
        if "person" in columns:
            columns["episode"], titles["episode"] = columns["person"], titles["person"]
        if table.flags("terminal").all():
            del columns["terminal"]
    return replace(table, columns=columns, titles=titles)


def roles_as_features(table: Table) -> list[str]:
    """The first answer; and in a sequence eligibility, since such rows then stay in the log."""
    has_ineligible = ELIGIBLE in table.columns and not read_flags(table, ELIGIBLE).all()
    is_kept = has_ineligible and is_sequence(table, "next_state" in table.columns)
    return [INITIAL] * (INITIAL in table.columns) + [ELIGIBLE] * is_kept


def hidden_advice_adds_to_state(table: Table) -> bool:
    """Whether the rows of some state were not shown advice that differs between them."""
    if not {"shown", "recommended"} <= table.columns.keys():
        return False
    states, advice = table.columns.get("state", [""] * len(table)), table.columns["recommended"]
    is_hidden = ~read_flags(table, "shown", matters=False)
    pairs = {(states[row], advice[row]) for row in np.flatnonzero(is_hidden).tolist()}
    return len(pairs) > len({state for state, _ in pairs})


def with_usable_initial_reward(
    log: Log, passes_on: bool, options: Options
) -> tuple[Log, list[Diagnostic]]:
    """It is what no advice would have brought, unless the log shows otherwise.

    It should equal the reward, on average, in rows with no advice and in rows that kept the answer.
    """
    if not isinstance(log, OutcomeLog) or log.initial_reward is None:
        return log, []
    without, gain = replace(log, initial_reward=None), log.reward - log.initial_reward
    if not passes_on or options.assume is not None:
        return without, [diagnose("initial_reward_unused")]
    kept, unadvised = log.action == log.initial, log.recommended < 0
    before, after = log.initial_reward[kept], log.reward[kept]
    if kept.any() and _is_on_another_scale(before, after):
        figures = {"column": log.titles[INITIAL_REWARD], "share": np.mean(before != after)}
        return without, [diagnose("initial_reward_mismatch", **figures)]
    if _is_not_zero(gain[unadvised]):
        return without, [diagnose("first_answer_not_kept", gain=gain[unadvised].mean())]
    if _is_not_zero(gain[kept]):
        return log, [diagnose("gain_without_switching", gain=gain[kept].mean())]
    return log, []


def _is_on_another_scale(before: np.ndarray, after: np.ndarray) -> bool:
    """With the other sign; or with another mean, and a spread that is twice or half as large."""
    products = (before - before.mean()) * (after - after.mean())
    least, most = sorted([before.std(), after.std()])
    has_other_unit = most > 2 * least and _is_not_zero(after - before)
    return bool(has_other_unit or (products.sum() < 0 and _is_not_zero(products)))


def _is_not_zero(values: np.ndarray) -> bool:
    """Whether their mean clearly is not."""
    scaled = values / max(np.abs(values).max(initial=0), 1e-300)
    p_value = correlation_p_value(scaled, np.ones(len(values)), np.arange(len(values)))
    return p_value < thresholds.TEST_LEVEL


def as_showing(advice: np.ndarray, log: Log, cause: str) -> np.ndarray:
    """A rule that names advice, [case], as one that says 0 to show; if it names the log's own."""
    own, named = log.recommended if log.computed is None else log.computed, advice[log.state]
    if ((own >= 0) & (named >= 0) & (own != named)).any():
        raise InputError(
            f"with {cause}, the log values only the advice that the adviser gave, and this rule "
            "picks other advice; give --evaluate as-logged, or --randomised advice if chance "
            "picked the advice too"
        )
    return np.where(advice == NO_ADVICE, NO_ADVICE, 0)


def context_of(
    table: Table, log: Log, no_advice: Labels, passes_on: bool, history_of: str | None
) -> Context:
    roles = [ELIGIBLE, INITIAL, *["recommended"] * passes_on]
    roles += [history_of, *_OF_HISTORY] if history_of else []
    titles = {role: table.titles[role] for role in roles if role in table.titles}
    if not passes_on and not history_of:
        return Context(titles)
    return Context(titles, list(no_advice), passes_on, log.sole_advice, history_of)
