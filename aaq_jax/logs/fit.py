"""`fit`: from a decision log, in a file or in columns, to adherence and advice."""

from __future__ import annotations

from aaq_jax.files.state_tables import is_table
from aaq_jax.files.table_reader import TableSource, read_table
from aaq_jax.logs.analysis import analyse
from aaq_jax.logs.bases import BASES
from aaq_jax.logs.fit_result import Fit
from aaq_jax.logs.log import OutcomeLog
from aaq_jax.logs.question import Question
from aaq_jax.logs.reading import RuleLike, read_given_baseline, read_log, read_rule
from aaq_jax.logs.smoothers import smooth_features
from aaq_jax.model.setting import DEFAULT_DISCOUNT
from aaq_jax.support.checks import InputError, check_choice, check_count, check_number, notify
from aaq_jax.support.labels import Label, LabelIndex


def fit(
    log: TableSource,
    *,
    baseline: TableSource | None = None,
    adherence: float | None = None,
    discount: float = DEFAULT_DISCOUNT,
    start: Label | None = None,
    learner: str = "aware",
    min_visits: int = 10,
    seed: int = 0,
    encoding: str | None = None,
    assume: str | None = None,
    advice_cost: float = 0.0,
    evaluate: RuleLike | None = None,
) -> Fit:
    """Estimate adherence from a log, and find advice that the log shows to be better than habit.

    The values rest on the weakest assumption that the log allows, which the result names.

    Args:
        log: a CSV or `.xlsx` file, a DataFrame, or a mapping from names to columns, with
            `state,recommended,action`; for advice also `reward,next_state`; optionally `terminal`
            and `episode`. An empty `recommended` means that no advice was shown.
        baseline: a table `state,action[,probability]`, "uniform" or "always:ACTION".
            Default: estimated from the log.
        adherence: plan for this θ in place of the estimate: "what if people followed more?"
        start: the state to value from. Default: the episodes' first states, or else all states.
        learner: "aware" estimates each pair on its own; "fitted" reads numeric labels as
            coordinates and shares rows between neighbours.
        min_visits: the fewest rows (for "fitted": their equivalent) behind an advised action.
        seed: of the folds that correct the value of advice for having been chosen.
        encoding: of a text file that is not UTF-8, UTF-16 or Windows-1252.
        assume: the basis of the values. "advice" compares rows by the advice shown, and needs some
            with none. "informed" takes following to be a coin, and needs two different advices.
            "coin" compares rows by the action taken, and trusts that nothing unlogged matters.
        advice_cost: of each advice shown, which the log's rewards do not include.
        evaluate: value this rule in place of choosing one: "always:ACTION", {state: action}, or a
            table `state,recommended`. A state that is left out or empty gets no advice.

    >>> import aaq_jax as aaq
    >>> log = aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3)
    >>> found = aaq.fit(log, evaluate={7: "repair"})
    >>> found.basis, found.improvement_low > 0
    ('advice', True)
    """
    check_choice("learner", learner, ("aware", "fitted"))
    adherence = None if adherence is None else check_number("adherence", adherence, 0, 1)
    discount = check_number("discount", discount, 0, 1)
    min_visits = check_count("min_visits", min_visits)
    seed = check_count("seed", seed, low=0)
    advice_cost = check_number("advice_cost", advice_cost, low=0)
    if assume is not None:
        check_choice("assume", assume, BASES)
    if assume == "advice" and adherence is not None:
        raise InputError("another adherence than the log's needs the basis informed, or coin")
    table = read_table(log, ("state", "recommended", "action"), encoding)
    rule_or_table: object = baseline
    if is_table(baseline):
        rule_or_table = read_table(baseline, ("state", "action"), encoding)
    rows = read_log(table, rule_or_table)
    if discount == 1 and isinstance(rows, OutcomeLog) and not rows.terminal.any():
        raise InputError(
            f"discount 1 needs episodes that end, but {table.source} has no terminal row"
        )
    if evaluate is not None and not isinstance(rows, OutcomeLog):
        raise InputError(f"to value a rule, {table.source} needs the columns reward and next_state")
    question = Question(
        start=None if start is None else LabelIndex("state", rows.states)(start),
        features=smooth_features(rows) if learner == "fitted" else None,
        given_baseline=None
        if baseline is None
        else read_given_baseline(table, rows, rule_or_table),
        rule=None if evaluate is None else read_rule(evaluate, rows, encoding),
        adherence=adherence,
        discount=discount,
        min_visits=min_visits,
        seed=seed,
        assume=assume,
        advice_cost=advice_cost,
    )
    result = analyse(rows, question)
    for note in result.notes:
        notify(note)
    return result
