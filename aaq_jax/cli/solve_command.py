"""`aaq solve`: the best advice, beside blind advice and none."""

from argparse import Namespace
from pathlib import Path
from typing import cast

import numpy as np

from aaq_jax.cli.arguments import given_flags
from aaq_jax.cli.loading import describe_human, load_human, load_problem
from aaq_jax.cli.output import Output, as_text
from aaq_jax.envs import MultiItemInventory
from aaq_jax.humans.coin import NO_ADVICE
from aaq_jax.humans.human import AnyHuman, Human
from aaq_jax.humans.tables import HumanTables
from aaq_jax.planning import costs, exact
from aaq_jax.planning.exact import (
    UPPER_BOUND,
    InfiniteValueError,
    describe_steps,
    from_the_start,
    value_of_advice,
)
from aaq_jax.problems.problem import Problem, check_problem, ended_states
from aaq_jax.support.checks import InputError, collecting_notes, notify
from aaq_jax.support.display import Summary
from aaq_jax.support.labels import Label, name_actions
from aaq_jax.support.types import Array
from aaq_jax.training.testbed import check_human_of


def _describe_setting(problem: Problem | MultiItemInventory, human: np.ndarray | AnyHuman) -> str:
    if isinstance(human, Human):
        text = f"{problem.name} for the human {human.name!r} at λ = {problem.discount:g}"
    else:
        level = [f"= {human.max():g}", "by state", "by advice"][human.ndim]
        text = f"{problem.name} at θ {level} and λ = {problem.discount:g}"
    if isinstance(problem, Problem) and problem.signals:
        text += ", with a private signal"
    if isinstance(problem, Problem) and problem.advice_cost:
        text += f", net of {problem.advice_cost:g} for each advice shown"
    return text


def _plan_rows(problem: Problem, plan: exact.Plan) -> list[dict[str, object]]:
    """One for each state, or each state and mind. Where the episode is over there is no advice."""
    is_over = ended_states(problem)
    rows: list[dict[str, object]] = []
    for (state, *mind), value in np.ndenumerate(plan.value):
        advice = np.where(is_over[state], NO_ADVICE, plan.recommendation[..., state, *mind])
        by_step = name_actions(problem.actions, np.atleast_1d(advice))
        rows.append({"state": problem.states[state]} | ({"mind": mind[0]} if mind else {}))
        rows[-1] |= {"recommendation": by_step[0], "value": float(value)}
        if advice.ndim:
            rows[-1]["by_step"] = by_step
    return rows


def _for_people(rows: list[dict[str, object]]) -> list[dict[str, object]]:
    """Minds stand side by side, with their advice alone."""
    for row in (rows := [dict(row) for row in rows]):
        if "by_step" in row:
            row["by_step"] = describe_steps(cast(list[Label | None], row["by_step"]))
    if "mind" not in rows[0]:
        return rows
    by_state: dict[object, dict[str, object]] = {}
    for row in rows:
        own = by_state.setdefault(row["state"], {"state": row["state"]})
        own[f"mind {row['mind']}"] = row.get("by_step", row["recommendation"])
    return list(by_state.values())


def _describe_value(value: float) -> str:
    return f"{value:.4f}" if np.isfinite(value) else "not finite"


def solve(arguments: Namespace) -> Output:
    problem = load_problem(arguments)
    adherence = load_human(arguments, problem)
    with collecting_notes():  # `solve` makes the same ones
        human = check_human_of(problem, adherence)
    assert isinstance(human, HumanTables)
    flags = "method", "tolerance", "max_iterations", "never_silent", "horizon"
    options, horizon = given_flags(arguments, *flags), arguments.horizon
    if horizon is not None and arguments.out:
        raise InputError("--out draws a cost profile, which has no horizon; drop one of the two")
    items = problem if isinstance(problem, MultiItemInventory) else [problem]
    start_values, rows, converged = np.zeros(3), [], True
    for number, item in enumerate(items):
        plan = exact.solve(item, adherence, **options)
        converged &= bool(plan.converged)
        with_none = value_of_advice(item, NO_ADVICE, human, horizon)
        try:
            blind_plan = exact.solve(item, 1.0, **options)
        except InfiniteValueError:  # only the human's lapses make it end
            with_blind: Array = np.full_like(with_none, np.nan)
        else:
            converged &= bool(blind_plan.converged)
            blind = blind_plan.recommendation
            if human.mind_axis:
                blind = np.broadcast_to(blind[..., None], plan.recommendation.shape)
            with_blind = value_of_advice(item, blind, human, horizon)
        values = np.stack([plan.value, with_none, with_blind]).reshape(3, -1)
        start_values += from_the_start(values, human.first_pairs(item.mdp.start))
        item_column: dict[str, object] = {"item": number} if len(items) > 1 else {}
        rows += [item_column | row for row in _plan_rows(item, plan)]
    if not converged:
        notify("the solver did not converge; raise --max-iterations")
    value, baseline_value, blind_value = start_values.tolist()
    data = {
        **describe_human(adherence),
        "discount": problem.discount,
        "advice_cost": arguments.advice_cost or 0.0,
        "horizon": horizon,
        "converged": converged,
        "states": rows,
        "value": value,
        "baseline_value": baseline_value,
        "blind_value": blind_value,
        **({"upper_bound": human.has_hidden_minds} if human.mind_axis else {}),
    }
    steps = "" if horizon is None else f", over steps 0 to {horizon - 1:,}"
    lines = [
        f"{_describe_setting(problem, adherence)}{steps}. Value from the start:",
        f"  best advice   {value:.4f}{'' if converged else ' (not converged)'}"
        + " at most" * human.has_hidden_minds,
        f"  blind advice  {_describe_value(blind_value)} (the best if it were always followed)",
        f"  no advice     {_describe_value(baseline_value)}",
    ]
    closing = [UPPER_BOUND] * human.has_hidden_minds
    if arguments.out:
        rarer = _rarer_advice(check_problem(problem), adherence, Path(arguments.out))
        data |= rarer.data
        closing.append(rarer.text)
    elif arguments.advice_cost and horizon is None and not human.has_hidden_minds:
        closing.append("--out DIR shows what is kept of the gain as advice gets rarer.")
    return Output(data, as_text(Summary(lines, _for_people(rows)), *closing))


def _rarer_advice(problem: Problem, adherence: np.ndarray | AnyHuman, out: Path) -> Output:
    from aaq_jax.figures.analysis_figures import cost_profile
    from aaq_jax.figures.style import save_figure

    if isinstance(adherence, Human) and adherence.observe is None:
        raise InputError(
            "--out lists the best rules, which for a hidden mind are not known; leave it out"
        )
    result, figure = costs.cost_profile(problem, adherence), out / "cost-profile.png"
    save_figure(figure, 1, lambda axes: cost_profile(result, ax=axes[0]))
    data: dict[str, object] = {"cost_profile": result.rows(), "out": str(out)}
    return Output(data, as_text(result._summary(), f"Figure: {figure}"))
