"""The flags. This file imports nothing heavy, so that `aaq --help` answers at once."""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn, TypeAlias

from aaq_jax.version import __version__

AddArgument: TypeAlias = Callable[..., argparse.Action]

LOG_COMMANDS = "fit", "advise"

_EXAMPLES = {
    "solve": [
        "aaq solve machine-replacement --adherence 0.3",
        "aaq solve machine-replacement --set signal=0.25 --advice-cost 0.5 --out rarer",
        "aaq solve machine-replacement --human fatigue tires=0.3",
        "aaq solve moves.csv --baseline always:wait --discount 0.95 --json",
    ],
    "sweep": [
        "aaq sweep machine-replacement",
        "aaq sweep inventory --adherence 0.7 --learners aware pooled --seeds 16 --steps 10000",
    ],
    "speed": ["aaq speed inventory --learners aware fitted"],
    "check": ["aaq check inventory --operator printed"],
    "profile": ["aaq profile machine-replacement --range 0.3 0.8"],
    "simulate": ["aaq simulate machine-replacement --out log.csv"],
    "fit": [
        "aaq fit log.csv --randomised advice --advice-cost 0.5 --out found",
        "aaq fit log.csv --randomised showing --evaluate as-logged",
        "aaq fit export.csv --columns episode=patient step=date recommended=alert \\",
        "    action=decision reward=outcome --no-advice none --features age risk --assume advice",
    ],
    "advise": ["aaq advise found new-rows.csv"],
}
_PURPOSES = {
    "solve": "the best advice for a known problem",
    "sweep": "learn advice over seeds and adherence levels, and score it",
    "speed": "learning steps a second on this machine",
    "check": "test that the operator is a contraction with modulus the discount",
    "profile": "how the best advice and its value depend on adherence",
    "simulate": "write the decision log of a simulated human",
    "fit": "the effect of advice, adherence and a rule, from a decision log",
    "advise": "apply the rule that a fit found to new rows",
}
_THETA = "the chance that advice is followed"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if message.endswith("required: PROBLEM"):  # a flag with several values may have taken it
            message += "; give it before the flags"
        self.exit(2, f"aaq: error: {message} (see `{self.prog} --help`)\n")


def _count(text: str) -> int:
    """A whole number, which may be written 1e6."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")


def _epilog(examples: list[str]) -> str:
    return "examples:\n  " + "\n  ".join(examples)


def build_parser() -> argparse.ArgumentParser:
    # No abbreviations: a script that used one would break when a flag is added.
    parser = _Parser(
        prog="aaq",
        description="The best advice for people who follow it only some of the time.",
        epilog=_epilog([line for lines in _EXAMPLES.values() for line in lines]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"aaq-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, add_own_flags in _FLAGS.items():
        command = commands.add_parser(
            name,
            help=_PURPOSES[name],
            description=_PURPOSES[name].capitalize() + ".",
            epilog=_epilog(_EXAMPLES[name]),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        add = command.add_argument
        add_own_flags(add)
        if name not in LOG_COMMANDS:
            _problem(command.add_argument_group("the problem").add_argument)
        add("--encoding", metavar="NAME", help="of text files not in UTF-8, UTF-16 or Windows-1252")
        add("--case-sensitive", action="store_true", help="keep labels such as Aa and AA apart")
        add("--json", action="store_true", help="print one JSON object, and nothing else")
    return parser


def _problem(add: AddArgument) -> None:
    add(
        "problem",
        metavar="PROBLEM",
        help="machine-replacement, inventory, shortcut, garnet, icu-sepsis, gymnasium:ID, "
        "or a file: a table of transitions, or an .npz",
    )
    add(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="parameters of a built-in or Gymnasium problem; for an inventory with items=K, a "
        "value may be a list a,b,c or a range low:high over the items",
    )
    add(
        "--baseline",
        metavar="POLICY",
        help="what the human does unadvised: a table state,action[,probability], uniform, first "
        "or always:ACTION (default: the problem's own, or else uniform)",
    )
    add("--discount", type=float, help="from 0 to 1 (default: the problem's own, or else 0.9)")
    _advice_cost(add)
    add("--start", metavar="STATE", help="the state to value from (default for a table: all)")
    add("--layout", metavar="NAME", help="of the arrays in an .npz: pymdptoolbox or quantecon")
    as_positions = "let `fitted` and `pooled` treat numeric labels as positions"
    add("--coordinates", action="store_true", help=as_positions)


def _one_adherence(add: AddArgument, purpose: str = _THETA) -> None:
    add("--adherence", type=float, metavar="THETA", help=f"{purpose} (default: 0.7)")


def _advice_cost(add: AddArgument) -> None:
    add("--advice-cost", type=float, metavar="C", help="paid for each advice shown (default: 0)")


def _adherence_by_advice(add: AddArgument) -> None:
    add(
        "--adherence-by-advice",
        nargs="+",
        action="extend",
        metavar="ACTION=THETA",
        help="for the advice that is named; any other takes --adherence",
    )


def _human(add: AddArgument, several: bool = False) -> None:
    add(
        "--human",
        nargs="+",
        action="append",
        metavar=("KIND", "NAME=VALUE"),
        help="in place of --adherence, a person who changes: fatigue, trust, or a JSON or .npz "
        "file of tables; then any parameters, such as tires=0.3 or hidden=true"
        + ". Repeat it for several humans"
        * several,
    )


def _uneven_adherence(add: AddArgument, several_humans: bool = False) -> None:
    _adherence_by_advice(add)
    _human(add, several_humans)
    add(
        "--adherence-by-state",
        metavar="FILE",
        help="a table state[,recommended],adherence, in place of one level",
    )


def _seed(add: AddArgument, purpose: str) -> None:
    add("--seed", type=_count, metavar="N", help=f"{purpose} (default: 0)")


def _episodes(add: AddArgument) -> None:
    add("--episode-length", type=_count, metavar="N", help="steps until a restart (default: 100)")
    add(
        "--restart",
        choices=("uniform", "start"),
        help="where episodes begin: at any state (the default), or at the problem's start",
    )


def _solve(add: AddArgument) -> None:
    _one_adherence(add)
    _uneven_adherence(add)
    add(
        "--method",
        choices=("policy_iteration", "value_iteration"),
        help="(default: policy iteration up to 1,024 states)",
    )
    add("--horizon", type=_count, metavar="N", help="advise by step for N steps (default: no end)")
    add("--tolerance", type=float, help="a bound on the error of the values (default: 1e-8)")
    add("--max-iterations", type=_count, metavar="N", help="when to give up (default: 100000)")
    add("--never-silent", action="store_true", help="advise in every state, even if none is better")
    add("--out", metavar="DIR", help="draw there the gain against how often advice is given")


def _sweep(add: AddArgument) -> None:
    levels = f"levels of {_THETA} (default: 0, 0.1, ..., 1)"
    add("--adherence", type=float, nargs="+", metavar="THETA", help=levels)
    _uneven_adherence(add, several_humans=True)
    names = "any of aware, blind, blackbox, fitted, pooled and dqn (default: the first three)"
    add("--learners", nargs="+", metavar="NAME", help=names)
    add("--seeds", type=_count, metavar="N", help="runs for each learner and level (default: 64)")
    add("--steps", type=_count, metavar="N", help="decisions in each run (default: 100000)")
    _seed(add, "picks an independent family of runs")
    add("--step-size", type=float, metavar="ALPHA", help="a constant one (default: it decays)")
    add(
        "--epsilon",
        type=float,
        help="the share of random advice (default: 0.2; fitted: 0.3; dqn: 0.1; "
        "pooled: at most 0.5)",
    )
    add(
        "--initial-q",
        type=float,
        metavar="Q",
        help="where a table starts, such as the paper's 0 (default: rewards are centred)",
    )
    add(
        "--learn-baseline", action="store_true", help="make `aware` and `pooled` learn the baseline"
    )
    add(
        "--learn-silence",
        action="store_true",
        help="let `blackbox` and `dqn` give no advice, even with no cost, signal or --human",
    )
    add(
        "--grid",
        nargs="+",
        action="extend",
        metavar="NAME=A,B",
        help="hyper-parameters to try, such as epsilon=0.1,0.3; each learner runs at every "
        "combination of those that it takes",
    )
    _episodes(add)
    add(
        "--checkpoints", type=_count, metavar="N", help="times to score each run (default: 12 or 3)"
    )
    add(
        "--out",
        metavar="DIR",
        help="for results and progress; the same command resumes from it (default: a folder "
        "under runs/, named for the problem and the settings)",
    )
    add("--save-every", type=float, metavar="SECONDS", help="between saves (default: 30)")
    add("--memory-budget", type=float, metavar="GB", help="(default: half of the machine's memory)")
    add("--workers", type=_count, metavar="N", help="threads (default: one a core or accelerator)")
    add("--backend", metavar="NAME", help="cpu, gpu or tpu (default: whichever would finish first)")
    add("--quiet", action="store_true", help="show no progress bar")


def _speed(add: AddArgument) -> None:
    add("--learners", nargs="+", default=["aware"], metavar="NAME", help="(default: aware)")
    sizes = "how many runs at once (default: 64 and 1024, and on an accelerator also 16384)"
    add("--runs", type=_count, nargs="+", metavar="N", help=sizes)
    add("--seconds", type=float, default=1.0, help="the least time to learn for (default: 1)")
    add("--backend", metavar="NAME", help="cpu, gpu or tpu (default: the accelerator, if any)")
    _human(add)


def _check(add: AddArgument) -> None:
    _one_adherence(add)
    _adherence_by_advice(add)
    _human(add)
    add(
        "--operator",
        choices=("adherence", "printed"),
        default="adherence",
        help="the mean of the learning update (the default), or the paper's Definition 1",
    )
    add("--pairs", type=_count, metavar="N", help="of each sampled kind (default: 72)")
    add("--precision", choices=("float64", "float32"), help="to compute in (default: float64)")
    _seed(add, "of the pairs")
    add("--out", metavar="DIR", help="write the plot of the ratios there (default: no plot)")


def _profile(add: AddArgument) -> None:
    _one_adherence(add, "where to report the worth of one more point")
    add(
        "--range",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="also give the advice with the best worst case, for adherence in this range",
    )
    add("--out", metavar="DIR", help="for the figure (default: a folder under runs/)")


def _simulate(add: AddArgument) -> None:
    _one_adherence(add)
    _uneven_adherence(add)
    add("--steps", type=_count, metavar="N", help="rows to write (default: 20000)")
    add(
        "--epsilon",
        type=float,
        help="the share of random advice; the rest is the best (default: 1)",
    )
    add("--unadvised", type=float, metavar="SHARE", help="of rows with no advice (default: 0)")
    _seed(add, "of the simulation")
    _episodes(add)
    add("--out", metavar="FILE", default="simulated-log.csv", help="(default: simulated-log.csv)")
    add("--force", action="store_true", help="replace that file if it holds something else")


def _fit(add: AddArgument) -> None:
    add(
        "log",
        metavar="LOG",
        help="a table with a row for each decision: recommended,action,reward[,state,...]",
    )
    add(
        "--columns",
        nargs="+",
        action="extend",
        default=[],
        metavar="ROLE=NAME",
        help="the log's own name for any of state, recommended, shown, propensity, action, reward "
        "or cost, next_state, terminal, truncated, episode, step, person, initial and "
        "initial_reward (the answer before the advice, and its outcome), eligible (the row could "
        "get advice) and count (of decisions in the row); ROLE= leaves one out",
    )
    add(
        "--randomised",
        "--randomized",
        choices=("advice", "showing"),
        help="what chance decided: which advice was given, or only whether the adviser's own was "
        "shown. With showing, the rule says when to show it, and never picks it",
    )
    add(
        "--assume",
        choices=("advice", "informed", "coin"),
        help="advice: it depended only on the state or the features. informed: also, people follow "
        "it at random. coin: they know nothing that the log lacks, so actions can be compared",
    )
    add(
        "--history",
        action="store_true",
        help="use each person's earlier rows, even if no test shows that people change",
    )
    add(
        "--last-row",
        choices=("ending", "censored"),
        help="whether an episode ends with its last row, or only its record does",
    )
    add(
        "--features",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="columns that describe a case, in place of a state: numbers or categories, with gaps; "
        "NAME:category for numbers that are codes",
    )
    add(
        "--no-advice",
        metavar="VALUE",
        action="append",
        help="how the log says that none was given (default: empty). A row with a blank is then "
        "left out, unless you add --no-advice ''",
    )
    add(
        "--skip-incomplete",
        action="store_true",
        help="leave out the rows with no state or outcome, and count them",
    )
    add(
        "--missing-outcome",
        metavar="CODE",
        action="append",
        help="how the log says that an outcome is missing, such as -99; or '' if it has no code",
    )
    add(
        "--baseline",
        metavar="POLICY",
        help="a table state,action[,probability], uniform or always:ACTION (default: estimated)",
    )
    add(
        "--evaluate",
        metavar="RULE",
        help="value as-logged (the adviser's own advice), always:ACTION, a table "
        "state,recommended, or the folder of a fit, in place of choosing advice",
    )
    _advice_cost(add)
    add("--adherence", type=float, metavar="THETA", help="what if this were the adherence?")
    add("--discount", type=float, help="from 0 to 1 (default: 0.9)")
    add("--start", metavar="STATE", help="to value from (default: where episodes start, or all)")
    add(
        "--learner",
        choices=("aware", "fitted"),
        help="a table (the default), or smooth functions of numeric labels",
    )
    add(
        "--min-visits", type=_count, metavar="N", help="rows behind an advised action (default: 10)"
    )
    _seed(add, "of the folds in cross-fitting")
    add("--out", metavar="DIR", help="for the rule, tables and figures (default: under runs/)")
    add("--quiet", action="store_true", help="show no progress bar")


def _advise(add: AddArgument) -> None:
    add("folder", metavar="FOLDER", help="the --out of a fit")
    add(
        "rows",
        metavar="ROWS",
        help="a table with the columns of the state or of the features; also the advice, for a "
        "rule of when to show it, and each person's earlier rows, for a rule that reads them",
    )
    add(
        "--whole-history",
        action="store_true",
        help="the table holds all earlier rows of each person, though their steps do not show it",
    )
    add(
        "--out",
        metavar="FILE",
        help="write the rows there with their advice, as comma-separated text that starts at the "
        "header; with /dev/stdout, the summary goes to standard error",
    )


_FLAGS = {
    "solve": _solve,
    "sweep": _sweep,
    "speed": _speed,
    "check": _check,
    "profile": _profile,
    "simulate": _simulate,
    "fit": _fit,
    "advise": _advise,
}


def given_flags(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """The flags that were set, so that every default stands once, in the library."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}
