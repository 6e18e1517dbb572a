"""The commands. Each takes parsed arguments and returns (data for JSON, text for people)."""

import inspect
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import aaq_jax as aaq
from aaq_jax.cli.loading import load_problem
from aaq_jax.files.problems import read_adherence
from aaq_jax.files.writing import as_columns, csv_bytes, write_csv
from aaq_jax.humans.adherence import DEFAULT_ADHERENCE
from aaq_jax.learning.registry import DEFAULT_LEARNERS, LEARNERS
from aaq_jax.model.mdp import final_states
from aaq_jax.planning.exact import check_problem
from aaq_jax.support.archive import replacing
from aaq_jax.support.checks import InputError, check_choice, check_number, notify
from aaq_jax.support.digests import digest
from aaq_jax.support.display import Summary
from aaq_jax.support.labels import name_actions
from aaq_jax.sweeps.folder import FIGURE_FILE, RUNS_FILE
from aaq_jax.sweeps.sweep_result import run_columns

Output = tuple[dict[str, Any], str]
_MOST_ROWS = 1000


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, so that every default stands once, in the library."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _text(summary: Summary, *after: str) -> str:
    cut = ["--json gives every row."] * (len(summary.rows) > _MOST_ROWS)
    return "\n\n".join([summary.text(_MOST_ROWS), *cut, *after])


def _folder(arguments: Namespace, name: str, *settings: Any) -> Path:
    """--out, or else a folder that only the same command on the same input would get."""
    if arguments.out:
        return Path(arguments.out)
    stem = re.sub(r"[^\w.-]+", "-", name)
    return Path("runs") / f"{stem}-{arguments.command}-{digest(settings)[:8]}"


def _draw(path: Path, panels: int, figure: str, result: Any) -> None:
    from aaq_jax.report.style import save  # here, since matplotlib is slow to import

    draw = getattr(aaq.plot, figure)
    save(path, panels, lambda axes: draw(result, **{"ax" if panels == 1 else "axes": axes}))


def _adherence(arguments: Namespace, problem: Any) -> Any:
    """One θ, or one for each state."""
    if getattr(arguments, "adherence_by_state", None) is None:
        level = DEFAULT_ADHERENCE if arguments.adherence is None else arguments.adherence
        return check_number("adherence", level, 0, 1)
    if arguments.adherence is not None:
        raise InputError("give --adherence or --adherence-by-state, not both")
    check_problem(problem)
    return read_adherence(arguments.adherence_by_state, problem.states, arguments.encoding)


def _advice(problem: Any, recommendation: np.ndarray) -> list[Any]:
    """Labels, with none for a state in which the episode is over."""
    return name_actions(problem.actions, np.where(final_states(problem.mdp), -1, recommendation))


def solve(arguments: Namespace) -> Output:
    problem = load_problem(arguments)
    adherence = _adherence(arguments, problem)
    options = _given(arguments, "method", "tolerance", "max_iterations")
    several = isinstance(problem, aaq.envs.MultiItemInventory)
    values, rows, converged = np.zeros(3), [], True
    for item, part in enumerate(problem if several else [problem]):
        plan, blind = (aaq.solve(part, level, **options) for level in (adherence, 1.0))
        others = (aaq.evaluate(part, u, adherence) for u in (aaq.NO_ADVICE, blind.recommendation))
        values += np.stack([plan.value, *others]) @ part.mdp.start
        converged &= bool(plan.converged and blind.converged)
        columns = part.states, _advice(part, plan.recommendation), plan.value.tolist()
        rows += [
            ({"item": item} if several else {}) | {"state": x, "recommendation": u, "value": v}
            for x, u, v in zip(*columns, strict=True)
        ]
    if not converged:
        notify("the solver did not converge; raise --max-iterations")
    data = {"adherence": np.asarray(adherence).tolist(), "discount": problem.discount}
    data |= {"converged": converged, "states": rows}
    data |= dict(zip(("value", "baseline_value", "blind_value"), values.tolist(), strict=True))
    level = "by state" if np.ndim(adherence) else f"= {adherence:g}"
    lines = [
        f"{problem.name} at θ {level} and λ = {problem.discount:g}. Value from the start:",
        f"  best advice   {data['value']:.4f}" + " (not converged)" * (not converged),
        f"  blind advice  {data['blind_value']:.4f} (the best if it were always followed)",
        f"  no advice     {data['baseline_value']:.4f}",
    ]
    return data, _text(Summary(lines, rows))


def _learners(arguments: Namespace) -> dict[str, Any]:
    names = [name for word in arguments.learners or DEFAULT_LEARNERS for name in word.split(",")]
    options = _given(arguments, "step_size", "epsilon")
    options |= {"learn_baseline": True} if arguments.learn_baseline else {}
    learners, used = {}, set()
    for name in names:
        check_choice("learner", name, LEARNERS)
        own = options.keys() & inspect.signature(LEARNERS[name]).parameters
        learners[name] = LEARNERS[name](**{key: options[key] for key in own})
        used |= own
    if unused := options.keys() - used:
        raise InputError(f"--{min(unused).replace('_', '-')} applies to none of {', '.join(names)}")
    return learners


def sweep(arguments: Namespace) -> Output:
    problem = load_problem(arguments)
    names = "adherence", "seeds", "steps", "seed", "episode_length", "restart", "checkpoints"
    settings = _given(arguments, *names)
    settings["learners"] = _learners(arguments)
    if arguments.adherence_by_state:
        settings["adherence"] = _adherence(arguments, problem)[None]
    out = _folder(arguments, problem.name, problem, settings, list(settings["learners"]))
    resources = _given(arguments, "save_every", "workers") | {"note": arguments.typed}
    if arguments.memory_budget is not None:
        resources["memory_budget"] = 1e9 * arguments.memory_budget
    result = aaq.sweep(problem, **settings, **resources, out=out, progress=not arguments.quiet)
    write_csv(out / RUNS_FILE, run_columns(result))
    _draw(out / FIGURE_FILE, 3, "sweep", result)
    timings = result.timings
    closing = (
        f"{timings['steps_per_second'] / 1e6:,.3g} million steps a second, after "
        f"{timings['compile_seconds']:.1f} s of compiling. Runs, settings and figure: {out}"
    )
    return {"results": result.rows(), **timings, "out": str(out)}, _text(result._summary(), closing)


def check(arguments: Namespace) -> Output:
    problem = load_problem(arguments)
    operator = getattr(aaq, f"{arguments.operator}_operator")
    options = _given(arguments, "pairs", "seed", "precision")
    adherence = _adherence(arguments, problem)
    report = aaq.check_contraction(problem, adherence, operator=operator, **options)
    written = []
    if arguments.out:
        _draw(path := Path(arguments.out) / "check.png", 1, "contraction", report)
        written.append(f"Figure: {path}")
    data = {key: getattr(report, key) for key in ("discount", "max_ratio", "holds", "tolerance")}
    return data | {"adherence": adherence}, _text(report._summary(), *written)


def profile(arguments: Namespace) -> Output:
    problem = load_problem(arguments)
    adherence = _adherence(arguments, problem)
    if arguments.range:
        low = check_number("the low end of --range", arguments.range[0], 0, 1)
        high = check_number("the high end of --range", arguments.range[1], low, 1)
    result = aaq.profile(problem, np.union1d(np.arange(101) / 100, [adherence]))
    out = _folder(arguments, problem.name, problem)
    _draw(out / "profile.png", 2, "profile", result)
    keys = "adherence", "optimal_value", "blind_value", "marginal_value"
    columns = (getattr(result, key).tolist() for key in keys)
    levels = [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]
    here = levels[int(np.searchsorted(result.adherence, adherence))]
    segments = [
        {"low": first, "high": last, "recommendation": name_actions(problem.actions, advice)}
        for first, last, advice in result.segments
    ]
    data = {"segments": segments, "states": list(problem.states), "levels": levels, **here}
    data |= {"baseline_value": result.baseline_value, "out": str(out)}
    after = [
        f"At θ = {adherence:g} the best advice is worth {here['optimal_value']:.4f}, blind advice "
        f"{here['blind_value']:.4f} and none {result.baseline_value:.4f}.\n"
        f"One more point of adherence is worth {here['marginal_value'] / 100:.4g}."
    ]
    if arguments.range:
        advice = result.robust_recommendation(low, high)
        worst = float(aaq.evaluate(problem, advice, low) @ problem.mdp.start)
        named = name_actions(problem.actions, advice)
        data["robust"] = {"low": low, "high": high, "recommendation": named, "value": worst}
        line = f"For any θ from {low:g} to {high:g}, this advice is worth at least {worst:.4f}:"
        rows = [
            {"state": x, "recommendation": u} for x, u in zip(problem.states, named, strict=True)
        ]
        after.append(_text(Summary([line], rows)))
    return data, _text(result._summary(), *after, f"Figure: {out / 'profile.png'}")


def simulate(arguments: Namespace) -> Output:
    problem, path = load_problem(arguments), Path(arguments.out)
    names = "steps", "epsilon", "unadvised", "seed", "episode_length", "restart"
    log = aaq.simulate(problem, _adherence(arguments, problem), **_given(arguments, *names))
    content = csv_bytes(log)
    if path.is_file() and not arguments.force and path.read_bytes() != content:
        raise InputError(f"{path} exists and holds something else; use another --out, or --force")
    with replacing(path) as file:
        file.write(content)
    rows = len(log["state"])
    return {"rows": rows, "out": str(path)}, f"Wrote {rows:,} simulated decisions to {path}"


def fit(arguments: Namespace) -> Output:
    names = (
        "baseline",
        "adherence",
        "discount",
        "start",
        "learner",
        "min_visits",
        "seed",
        "encoding",
    )
    result = aaq.fit(arguments.log, **_given(arguments, *names))
    out = _folder(arguments, Path(arguments.log).stem, result)
    table = out / "advice.csv"
    if table.exists() and table.samefile(arguments.log):
        raise InputError(f"{table} is the log itself; use another --out")
    write_csv(table, as_columns(rows := result.rows()))
    _draw(out / "fit.png", 3, "fit", result)
    data = {name: value for name, value in vars(result).items() if isinstance(value, float)}
    for row, law in zip(rows, result.baseline, strict=True):
        likely = np.flatnonzero(law > 1e-6).tolist() if row["visits"] else []
        row["baseline"] = [{"action": result.actions[u], "probability": law[u]} for u in likely]
    more = {"identified": not np.isnan(result.adherence), "notes": result.notes, "out": str(out)}
    return data | more | {"states": rows}, _text(result._summary(), f"Advice and figure: {out}")


COMMANDS = {command.__name__: command for command in (solve, sweep, check, profile, simulate, fit)}
