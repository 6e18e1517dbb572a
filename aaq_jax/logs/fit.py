"""`fit`: from a decision log, in a file or in columns, to adherence and advice."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from aaq_jax.io.table_reader import TableSource
from aaq_jax.logs.analysis import analyse
from aaq_jax.logs.assembly import assemble
from aaq_jax.logs.design import Study, check_last_rows, declare
from aaq_jax.logs.diagnostics import Diagnostic
from aaq_jax.logs.options import ASSUMPTIONS, LAST_ROWS, RANDOMISED, Model, Options, Reading
from aaq_jax.logs.reading.actions import check_values
from aaq_jax.logs.reading.given import (
    RuleLike,
    open_baseline,
    read_baseline,
    read_rule,
    stored_rule,
)
from aaq_jax.logs.reading.roles import check_features, read_export
from aaq_jax.logs.reading.rows import read_log
from aaq_jax.logs.result import Fit
from aaq_jax.logs.rule import Rule, features_learned_from
from aaq_jax.problems.policies import DEFAULT_DISCOUNT
from aaq_jax.support.checks import (
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_number,
    collecting_notes,
    notify,
)
from aaq_jax.support.labels import Label, Labels


def fit(
    log: TableSource,
    *,
    randomised: str | None = None,
    randomized: str | None = None,
    assume: str | None = None,
    columns: Mapping[str, str | None] | None = None,
    features: Sequence[str] | None = None,
    no_advice: Label | Labels | None = None,
    evaluate: RuleLike | None = None,
    advice_cost: float = 0.0,
    discount: float = DEFAULT_DISCOUNT,
    start: Label | None = None,
    last_row: str | None = None,
    history: bool = False,
    baseline: TableSource | None = None,
    adherence: float | None = None,
    learner: str = "aware",
    min_visits: int = 10,
    propensity_model: Model | None = None,
    outcome_model: Model | None = None,
    skip_incomplete: bool = False,
    missing_outcome: Label | Labels | None = None,
    encoding: str | None = None,
    case_sensitive: bool = False,
    seed: int = 0,
    progress: bool = False,
) -> Fit:
    """The effect of advice in a log, adherence, and a rule if held-out rows confirm its gain.

    It must be told what chance decided: by `randomised`, `assume`, a column of propensities, a
    first answer, or the marker in a log of `simulate` or of an Advisor.

    Args:
        log: a file (CSV, `.xlsx`, Parquet, Stata or R), a data frame, or a mapping from names to
            columns. Its roles are `recommended` (empty if no advice was shown), `action`, and
            `reward` or `cost`; optionally `state`, `shown`, `propensity`, `next_state`, `terminal`,
            `truncated`, `episode`, `step`, `person`, `initial`, `initial_reward`, `eligible` and
            `count`. With no next state and no episode, each row is one decision.
        randomised, randomized: what chance decided. With "showing", only whether advice was shown:
            the rule then says when to pass on the adviser's own. With "advice", also which it was.
        assume: "advice", that it depended only on the state or the features; "informed", also that
            people follow it at random; or "coin", that nothing unlogged moves both action and
            outcome, as in the paper. The last two need no rows without advice.
        columns: {role: the log's own name for it}. None as a name leaves the role out.
        features: columns of numbers or categories that describe a case before the advice.
            `NAME:category` says that numbers are codes with no order. Default: those of a
            stored rule that is given to `evaluate`.
        no_advice: the value of `recommended` that means none, or a list of such. A row with a
            blank is then left out as unknown, unless "" is in the list.
        evaluate: value this rule in place of choosing one: "as-logged" for the adviser's own
            advice, "always:ACTION", {state: action}, a table `state,recommended`, or a `Rule` or
            its file. A state left out gets no advice.
        advice_cost: of each advice shown, which the log's rewards do not include.
        discount: λ, by which each later row of an episode counts less than the one before.
        start: the state to value from. Default: the episodes' first states; all rows, if each is
            one decision; or else all states.
        last_row: what an episode's last row is, if it is not marked `terminal`: an "ending"; or
            "censored", if only the record stops.
        history: use each person's earlier rows, even if no test shows that people change.
        baseline: a table `state,action[,probability]`, "uniform" or "always:ACTION".
            Default: estimated from the log.
        adherence: plan for this θ in place of the estimate: "what if people followed more?"
        learner: "aware" estimates each pair on its own; "fitted" reads numeric labels as
            coordinates and shares rows between neighbours.
        min_visits: the fewest rows (for "fitted": their equivalent) behind a rule's advice.
        propensity_model: with features, a scikit-learn classifier for the chance of each advice,
            and of each action. It is cloned and cross-fitted.
        outcome_model: the same for the mean reward: a regressor, or a classifier if the reward
            has two values. Neither model becomes a part of the rule.
        skip_incomplete: leave out the rows with no state or outcome, and count them.
        missing_outcome: the code of a missing outcome, such as −99, or a list; "" if there is none.
        encoding: of a text file that is not UTF-8, UTF-16 or Windows-1252.
        case_sensitive: keep apart the labels that differ only in case. The rule then does so too.
        seed: of the folds.
        progress: show on standard error how many models are fitted.

    >>> import aaq_jax as aaq
    >>> log = aaq.simulate(aaq.envs.machine_replacement(), 0.7, unadvised=0.3)
    >>> found = aaq.fit(log, evaluate={7: "repair"})
    >>> found.basis, found.improvement_low > 0
    ('advice', True)
    """
    if randomised and randomized and randomised != randomized:
        raise InputError("randomised and randomized are one argument; give it once")
    options = Options(
        randomised=_optional("randomised", randomised or randomized, RANDOMISED),
        assume=_optional("assume", assume, ASSUMPTIONS),
        adherence=None if adherence is None else check_number("adherence", adherence, 0, 1),
        discount=check_number("discount", discount, 0, 1),
        advice_cost=check_number("advice_cost", advice_cost, low=0),
        start=start,
        history=check_flag("history", history),
        is_smooth=_optional("learner", learner, ("aware", "fitted")) == "fitted",
        min_visits=check_count("min_visits", min_visits),
        seed=check_count("seed", seed, low=0),
        propensity_model=_check_model("propensity_model", propensity_model, "predict_proba"),
        outcome_model=_check_model("outcome_model", outcome_model, "predict"),
    )
    if stored := stored_rule(evaluate):
        evaluate, features = stored, features_learned_from(stored) if features is None else features
    reading = Reading(
        columns=columns,
        no_advice=check_values(no_advice),
        skip_incomplete=check_flag("skip_incomplete", skip_incomplete),
        encoding=encoding,
        case_sensitive=check_flag("case_sensitive", case_sensitive),
        features=check_features(features),
        missing=check_values(missing_outcome),
        last_row=_optional("last_row", last_row, LAST_ROWS),
    )
    _check_combination(options, bool(reading.features))
    with collecting_notes() as notes:
        study = _read(log, reading, options, baseline, evaluate)
        findings = analyse(study, progress)
    remarks = [Diagnostic(*note) for note in dict.fromkeys(notes)]
    result = assemble(study, findings, remarks, reading.case_sensitive)
    for note in result.notes:
        notify(note)
    return result


def _read(
    source: TableSource, reading: Reading, options: Options, baseline: object, rule: RuleLike | None
) -> Study:
    """The table itself is let go, since it is large."""
    table, (baseline, *labels) = read_export(source, reading), open_baseline(baseline, reading)
    log = read_log(table, reading, *labels)
    design = declare(log, options, isinstance(rule, Rule) and rule._context.passes_on)
    if rule is not None and log.reward is None:
        raise InputError(
            f"to value a rule, {log.source} needs outcomes; give --columns reward=NAME"
        )
    if options.discount and log.initial_reward is None:
        check_last_rows(log, reading.last_row)
    may_rest = not log.features and ((log.next_state == log.state) & (log.reward == 0)).any()
    if options.discount == 1 and not (log.terminal.any() or may_rest):
        raise InputError(
            f"discount 1 needs episodes that end, but {log.source} has no terminal row; give "
            "--columns terminal=NAME, or --last-row ending"
        )
    if isinstance(rule, Rule):
        message = "a rule looks too good on the rows that it was learned from"
        notify(f"{message}, so this log should be another", "own_rows")
    given = rule if rule is None or isinstance(rule, Rule) else read_rule(rule, log, reading)
    habit = None if baseline is None else read_baseline(table, log, baseline)
    return Study(log, design, options, habit, given)


def _optional(name: str, choice: str | None, choices: Sequence[str]) -> str | None:
    if choice is not None:
        check_choice(name, choice, choices)
    return choice


def _check_model(name: str, model: Model | None, predicts_by: str) -> Model | None:
    if isinstance(model, type):
        raise InputError(f"{name} must be an estimator, not its class: write {model.__name__}()")
    for method in () if model is None else ("fit", "get_params", predicts_by):
        if not hasattr(model, method):
            kind = "estimator" if predicts_by == "predict" else "classifier"
            raise InputError(
                f"{name} must be a scikit-learn {kind}, but {type(model).__name__} has no {method}"
            )
    return model


def _check_combination(options: Options, has_features: bool) -> None:
    if has_features and (options.start is not None or options.is_smooth):
        name = "learner" if options.start is None else "start"
        raise InputError(f"{name} applies to a log with states, not to one with features")
    for name in "propensity_model", "outcome_model":
        if getattr(options, name) is not None and not (has_features or options.history):
            raise InputError(
                f"{name} predicts from features, and a log with states uses each state's own rows; "
                "to model the state, name its column in features"
            )
