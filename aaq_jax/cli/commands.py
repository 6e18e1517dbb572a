"""The commands. Each takes parsed arguments and returns its Output."""

import inspect
from argparse import Namespace
from pathlib import Path

import numpy as np

import aaq_jax as aaq
from aaq_jax.cli.loading import given_flags, load_adherence, load_problem
from aaq_jax.cli.log_commands import advise, fit
from aaq_jax.cli.output import Output, as_text, output_folder, write_figure
from aaq_jax.cli.solve_command import solve
from aaq_jax.files.writing import csv_bytes, write_csv
from aaq_jax.learning.interface import AnyLearner
from aaq_jax.learning.registry import DEFAULT_LEARNERS, LEARNERS
from aaq_jax.model.problem import Problem, check_problem
from aaq_jax.support.archive import replacing
from aaq_jax.support.checks import InputError, check_choice, check_number, notify
from aaq_jax.support.display import Summary
from aaq_jax.support.labels import name_actions
from aaq_jax.sweeps.folder import FIGURE_FILE, RUNS_FILE


def _learners(arguments: Namespace) -> dict[str, AnyLearner]:
    """Each learner gets those of the flags that it takes. A flag that none takes is an error."""
    names = [name for word in arguments.learners or DEFAULT_LEARNERS for name in word.split(",")]
    options = given_flags(arguments, "step_size", "epsilon")
    options |= {flag: True for flag in ("learn_baseline", "learn_silence") if vars(arguments)[flag]}
    learners, unused = {}, set(options)
    for name in names:
        check_choice("learner", name, LEARNERS)
        taken = options.keys() & inspect.signature(LEARNERS[name]).parameters
        learners[name] = LEARNERS[name](**{key: options[key] for key in taken})
        unused -= taken
    if unused:
        raise InputError(f"--{min(unused).replace('_', '-')} applies to none of {', '.join(names)}")
    return learners


def sweep(arguments: Namespace) -> Output:
    problem = load_problem(arguments)
    settings = given_flags(
        arguments, "adherence", "seeds", "steps", "seed", "episode_length", "restart", "checkpoints"
    )
    settings["learners"] = _learners(arguments)
    if arguments.adherence_by_state or arguments.adherence_by_advice:
        levels = arguments.adherence or [None]
        settings["adherence"] = np.stack([load_adherence(arguments, problem, x) for x in levels])
    weighs_silence = isinstance(problem, Problem) and (problem.signals or problem.advice_cost)
    if weighs_silence and not arguments.learn_silence and "pooled" not in settings["learners"]:
        notify(
            "the optimum may keep silent, which only pooled, and blackbox with --learn-silence, "
            "can learn"
        )
    out = output_folder(arguments, problem.name, problem, settings, list(settings["learners"]))
    resources = given_flags(arguments, "save_every", "workers")
    if arguments.memory_budget is not None:
        resources["memory_budget"] = 1e9 * arguments.memory_budget
    result = aaq.sweep(
        problem,
        **settings,
        **resources,
        out=out,
        note=arguments.typed,
        progress=not arguments.quiet,
    )
    write_csv(out / RUNS_FILE, result.runs())
    write_figure(out / FIGURE_FILE, 3, lambda axes: aaq.plot.sweep(result, axes=axes))
    timings = result.timings
    closing = (
        f"{timings['steps_per_second'] / 1e6:,.3g} million steps a second, after "
        f"{timings['compile_seconds']:.1f} s of compiling. Runs, settings and figure: {out}"
    )
    data = {"results": result.rows(), **timings, "out": str(out)}
    return Output(data, as_text(result._summary(), closing))


def check(arguments: Namespace) -> Output:
    problem = check_problem(load_problem(arguments))
    operator = aaq.printed_operator if arguments.operator == "printed" else aaq.adherence_operator
    options = given_flags(arguments, "pairs", "seed", "precision")
    adherence = load_adherence(arguments, problem, arguments.adherence)
    report = aaq.check_contraction(problem, adherence[None], operator=operator, **options)
    closing = []
    if arguments.out:
        figure = Path(arguments.out) / "check.png"
        write_figure(figure, 1, lambda axes: aaq.plot.contraction(report, ax=axes[0]))
        closing.append(f"Figure: {figure}")
    data: dict[str, object] = {
        "discount": report.discount,
        "max_ratio": report.max_ratio,
        "holds": report.holds,
        "tolerance": report.tolerance,
        "adherence": adherence.tolist(),
    }
    return Output(data, as_text(report._summary(), *closing))


def _robust_advice(problem: Problem, result: aaq.Profile, low: float, high: float) -> Output:
    advice = result.robust_recommendation(low, high)
    worst_value = float(aaq.evaluate(problem, advice, low) @ problem.mdp.start)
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
    result = aaq.profile(problem, np.union1d(np.arange(101) / 100, [adherence]))
    out = output_folder(arguments, problem.name, problem)
    figure = out / "profile.png"
    write_figure(figure, 2, lambda axes: aaq.plot.profile(result, axes=axes))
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


def simulate(arguments: Namespace) -> Output:
    problem, path = check_problem(load_problem(arguments)), Path(arguments.out)
    options = given_flags(
        arguments, "steps", "epsilon", "unadvised", "seed", "episode_length", "restart"
    )
    log = aaq.simulate(problem, load_adherence(arguments, problem, arguments.adherence), **options)
    content = csv_bytes(log)
    if path.is_file() and not arguments.force and path.read_bytes() != content:
        raise InputError(f"{path} exists and holds something else; use another --out, or --force")
    with replacing(path) as file:
        file.write(content)
    rows = len(log["state"])
    return Output({"rows": rows, "out": str(path)}, f"Wrote {rows:,} simulated decisions to {path}")


COMMANDS = {
    command.__name__: command for command in (solve, sweep, check, profile, simulate, fit, advise)
}
