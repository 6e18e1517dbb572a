"""`aaq check`: the search for a pair that an operator pushes apart."""

from argparse import Namespace
from pathlib import Path

from aaq_jax.cli.arguments import given_flags
from aaq_jax.cli.loading import describe_human, load_human, load_problem
from aaq_jax.cli.output import Output, as_text
from aaq_jax.humans.human import Human
from aaq_jax.planning.contraction import check_contraction
from aaq_jax.planning.operators import adherence_operator, printed_operator
from aaq_jax.problems.problem import check_problem


def check(arguments: Namespace) -> Output:
    problem = check_problem(load_problem(arguments))
    operator = printed_operator if arguments.operator == "printed" else adherence_operator
    options = given_flags(arguments, "pairs", "seed", "precision")
    adherence = load_human(arguments, problem)
    levels = adherence if isinstance(adherence, Human) else adherence[None]
    report = check_contraction(problem, levels, operator=operator, **options)
    closing = []
    if arguments.out:
        from aaq_jax.figures.analysis_figures import contraction
        from aaq_jax.figures.style import save_figure

        figure = Path(arguments.out) / "check.png"
        save_figure(figure, 1, lambda axes: contraction(report, ax=axes[0]))
        closing.append(f"Figure: {figure}")
    data: dict[str, object] = {
        "discount": report.discount,
        "max_ratio": report.max_ratio,
        "holds": report.holds,
        "tolerance": report.tolerance,
        **describe_human(adherence),
    }
    return Output(data, as_text(report._summary(), *closing))
