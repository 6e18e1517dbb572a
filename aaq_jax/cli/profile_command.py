"""`aaq profile`: the best advice at every θ."""

from argparse import Namespace

import numpy as np

from aaq_jax.cli.loading import load_adherence, load_problem
from aaq_jax.cli.output import Output, as_text, output_folder
from aaq_jax.figures import analysis_figures
from aaq_jax.figures.style import save_figure
from aaq_jax.planning import profiles
from aaq_jax.problems.problem import Problem, check_problem
from aaq_jax.support.checks import check_number
from aaq_jax.support.display import Summary
from aaq_jax.support.labels import name_actions
from aaq_jax.training.evaluation import evaluate


def _robust_advice(problem: Problem, result: profiles.Profile, low: float, high: float) -> Output:
    advice = result.robust_recommendation(low, high)
    worst_value = float(evaluate(problem, advice, low) @ problem.mdp.start)
    labels = name_actions(problem.actions, advice)
    line = f"For any θ from {low:g} to {high:g}, this advice is worth at least {worst_value:.4f}:"
    rows = [
        {"state": state, "recommendation": action}
        for state, action in zip(problem.states, labels, strict=True)
    ]
    data = {"low": low, "high": high, "recommendation": labels, "value": worst_value}
    return Output(data, as_text(Summary([line], rows)))


def profile(arguments: Namespace) -> Output:
    problem = check_problem(load_problem(arguments))
    adherence = float(load_adherence(arguments, problem, arguments.adherence))
    if arguments.range:
        low = check_number("the low end of --range", arguments.range[0], 0, 1)
        high = check_number("the high end of --range", arguments.range[1], low, 1)
    result = profiles.profile(problem, np.union1d(np.arange(101) / 100, [adherence]))
    out = output_folder(arguments, problem.name, problem)
    figure = out / "profile.png"
    save_figure(figure, 2, lambda axes: analysis_figures.profile(result, axes=axes))
    keys = "adherence", "optimal_value", "blind_value", "marginal_value"
    levels = [
        {key: float(getattr(result, key)[level]) for key in keys}
        for level in range(len(result.adherence))
    ]
    chosen = levels[int(np.searchsorted(result.adherence, adherence))]
    segments = [
        segment._asdict()
        | {"recommendation": name_actions(problem.actions, segment.recommendation)}
        for segment in result.segments
    ]
    data = {
        "segments": segments,
        "states": list(problem.states),
        "levels": levels,
        **chosen,
        "baseline_value": result.baseline_value,
        "out": str(out),
    }
    paragraphs = [
        f"At θ = {adherence:g} the best advice is worth {chosen['optimal_value']:.4f}, "
        f"blind advice {chosen['blind_value']:.4f} and none {result.baseline_value:.4f}.\n"
        f"One more point of adherence is worth {chosen['marginal_value'] / 100:.4g}."
    ]
    if arguments.range:
        robust = _robust_advice(problem, result, low, high)
        data["robust"] = robust.data
        paragraphs.append(robust.text)
    return Output(data, as_text(result._summary(), *paragraphs, f"Figure: {figure}"))
