"""The commands that start from a log: `fit` and `advise`."""

import codecs
import contextlib
import json
from argparse import Namespace
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from aaq_jax.cli.arguments import given_flags
from aaq_jax.cli.output import Output, as_strict_json, as_text, output_folder
from aaq_jax.io.archive import stamped
from aaq_jax.io.cells import feature_key
from aaq_jax.io.replacing import replace_together
from aaq_jax.io.writing import as_columns, csv_bytes, write_with_column
from aaq_jax.logs.fit import fit as fit_log
from aaq_jax.logs.intervals import Interval
from aaq_jax.logs.random_effects import Person
from aaq_jax.logs.result import Fit
from aaq_jax.logs.rule import ADVICE_FILE, RULE_FILE, Rule, apply_rule, read_rows_for, rule_bytes
from aaq_jax.logs.summary import report
from aaq_jax.support.checks import InputError, notify
from aaq_jax.support.display import Summary
from aaq_jax.support.labels import name_actions
from aaq_jax.version import __version__

_PEOPLE_FILE, _PEOPLE_FIGURE, _FIGURE = "people.csv", "people.png", "fit.png"
_CHANGES_FIGURE, _TEXT_REPORT, _JSON_REPORT = "changes.png", "report.txt", "report.json"
_FLAGS_OF_FIT = (
    *("randomised", "assume", "features", "no_advice", "evaluate", "advice_cost", "discount"),
    *("start", "last_row", "history", "baseline", "adherence", "learner", "min_visits"),
    *("skip_incomplete", "missing_outcome", "encoding", "case_sensitive", "seed"),
)
_PLAIN_FIELDS = (
    *("basis", "assumption", "caveat", "evaluated", "layout", "features", "notes", "identified"),
    *("randomised", "passes_on", "compared_with"),
)
_TABLES = "arms", "groups", "balance", "people", "coin_evidence"
_OF_DIAGNOSTICS = "code", "message", "remedy", "figures", "blocks_rule", "kind"
_MOST_ADVISED_ROWS, _MOST_FEATURES_SHOWN = 20, 4


def _columns(words: list[str]) -> dict[str, str]:
    columns: dict[str, str] = {}
    for word in words:
        role, equals, name = word.partition("=")
        if not equals:
            raise InputError(f"--columns takes ROLE=NAME, not {word!r}; quote a name with spaces")
        if columns.setdefault(role, name) != name:
            raise InputError(f"--columns names {role} twice")
    return columns


def _refuse_overwriting(written: Iterable[Path], inputs: Iterable[str | None]) -> None:
    sources = [Path(name) for name in inputs if name]
    sources += [source / RULE_FILE for source in sources if source.is_dir()]
    for path in written:
        if path.exists() and any(each.is_file() and path.samefile(each) for each in sources):
            raise InputError(f"{path} is one of the inputs; use another --out")


def fit(arguments: Namespace) -> Output:
    options = given_flags(arguments, *_FLAGS_OF_FIT)
    columns = _columns(arguments.columns)
    if arguments.out:
        _refuse_foreign_reports(Path(arguments.out))
    result = fit_log(arguments.log, **options, columns=columns, progress=not arguments.quiet)
    out, data = output_folder(arguments, Path(arguments.log).stem, result), _fit_data(result)
    written = _fit_files(result) | _reports(result, data, arguments.typed)
    stale = [
        name for name in _files_of_people(out) + _figure_of_changes(out) if name not in written
    ]
    inputs = arguments.log, arguments.evaluate, arguments.baseline
    _refuse_overwriting([out / name for name in (*written, *stale)], inputs)
    replace_together(out, written, stale)
    *sections, last = report(result)
    closing = f"In {out}: {', '.join(written)}"
    text = "\n\n".join([*(section.text() for section in sections), as_text(last, closing)])
    return Output(data | {"out": str(out)}, text)


def _reports(result: Fit, data: dict[str, object], command: str) -> dict[str, bytes]:
    header = stamped("fit-report", {"aaq_jax": __version__, "command": command})
    title = f"{header['format']} {header['format_version']}, by aaq-jax {__version__}"
    notes = Summary([f"Note: {note}" for note in result.notes], [])
    sections = [Summary([title, command], []), *report(result), notes]
    text = "\n\n".join(section.text() for section in sections).rstrip() + "\n"
    as_json = json.dumps(as_strict_json(header | data), allow_nan=False, indent=1) + "\n"
    return {_TEXT_REPORT: text.encode("utf-8", "backslashreplace"), _JSON_REPORT: as_json.encode()}


def _refuse_foreign_reports(out: Path) -> None:
    for path in out / _TEXT_REPORT, out / _JSON_REPORT:
        with contextlib.suppress(OSError), path.open("rb") as file:
            if b"aaq-fit-report" not in file.read(100):
                raise InputError(f"{path} is not from a fit, and would be lost; use another --out")


def _fit_files(result: Fit) -> dict[str, bytes]:
    """The rule comes first, as `replace_together` needs."""
    # Here, since matplotlib is slow to import.
    from aaq_jax.figures import fit_figures
    from aaq_jax.figures.style import figure_bytes

    files = {
        RULE_FILE: rule_bytes(result.rule),
        ADVICE_FILE: csv_bytes(as_columns(result.rows())),
        _FIGURE: figure_bytes(3, lambda axes: fit_figures.fit(result, axes=axes)),
    }
    if any(each.is_clear for each in result.changes):
        files[_CHANGES_FIGURE] = figure_bytes(
            len(fit_figures.drawn_changes(result)),
            lambda axes: fit_figures.changes(result, axes=axes),
        )
    if result.people:
        files[_PEOPLE_FILE] = csv_bytes(as_columns([each._asdict() for each in result.people]))
        files[_PEOPLE_FIGURE] = figure_bytes(1, lambda axes: fit_figures.people(result, ax=axes[0]))
    return files


def _files_of_people(out: Path) -> list[str]:
    """Those that an earlier fit left. A `people.csv` with other columns is the user's own."""
    header = csv_bytes(dict.fromkeys(Person._fields, ())).strip()
    with contextlib.suppress(OSError):
        if (out / _PEOPLE_FILE).is_file():
            with (out / _PEOPLE_FILE).open("rb") as file:
                if file.readline(1000).removeprefix(codecs.BOM_UTF8).strip() == header:
                    return [_PEOPLE_FILE, _PEOPLE_FIGURE]
    return []


def _figure_of_changes(out: Path) -> list[str]:
    """The one that an earlier fit left, if it is not the user's own."""
    from aaq_jax.figures.style import is_our_figure

    return [_CHANGES_FIGURE] * is_our_figure(out / _CHANGES_FIGURE)


def _fit_data(result: Fit) -> dict[str, object]:
    return {
        **{name: value for name, value in vars(result).items() if isinstance(value, float)},
        **{name: getattr(result, name) for name in _PLAIN_FIELDS},
        **{name: [row._asdict() for row in getattr(result, name)] for name in _TABLES},
        "diagnostics": [
            {name: getattr(each, name) for name in _OF_DIAGNOSTICS} for each in result.diagnostics
        ],
        "adherence_by_advice": [
            {"recommendation": advice, **Interval(*own).named("adherence")}
            for advice, own in result.adherence_by_advice.items()
        ],
        "unsupported_share": [
            {"recommendation": advice, "share": share}
            for advice, share in result.unsupported_share.items()
        ],
        "changes": [
            each._asdict() | {"bins": [own._asdict() for own in each.bins]}
            for each in result.changes
        ],
        "states": [
            {**row, "baseline": _baseline_in(result, state)}
            for state, row in enumerate(result.rows())
        ],
    }


def _baseline_in(result: Fit, state: int) -> list[dict[str, object]]:
    """The actions that the human takes there unadvised; none for a state with no rows."""
    policy = result.baseline[state]
    likely = np.flatnonzero(policy > 1e-6).tolist() if result.visits[state] else []
    return [{"action": result.actions[action], "probability": policy[action]} for action in likely]


def advise(arguments: Namespace) -> Output:
    rule = Rule.load(arguments.folder)
    table = read_rows_for(rule, arguments.rows, arguments.encoding, arguments.case_sensitive)
    advice, notes = apply_rule(rule, table, arguments.whole_history)
    for note in notes:
        notify(note)
    labels = name_actions(rule.actions, advice)
    features = {name: table.columns[feature_key(name)] for name in rule.features}
    closing = []
    if arguments.out:
        _refuse_overwriting([Path(arguments.out)], [arguments.rows, arguments.folder])
        column = write_with_column(arguments.out, table, "advice", labels)
        closing.append(f"The rows with their advice, in the column {column}: {arguments.out}")
    elif len(labels) > _MOST_ADVISED_ROWS:
        closing.append("--out FILE or --json gives every row.")
    counts = ", ".join(
        f"no advice for {count:,}" if label is None else f'"{label}" for {count:,}'
        for label, count in Counter(labels).most_common(6)
    )
    place = {"row": range(len(table))} if table.lines is None else {"line": table.lines}
    shown = {**place, **dict(list(features.items())[:_MOST_FEATURES_SHOWN])}
    listed = range(len(labels))[:_MOST_ADVISED_ROWS]
    if rule._context.history_of:  # new rows are added below the earlier ones
        listed = range(len(labels))[-_MOST_ADVISED_ROWS:]
    rows = [
        {name: str(cells[row])[:18] for name, cells in shown.items()}
        | {"recommendation": labels[row]}
        for row in listed
    ]
    lines = [f"Of {len(labels):,} rows: {counts}"]
    if rule.caveat:
        lines.append(f"The rule {rule.caveat}.")
    data: dict[str, object] = {"recommendations": labels, "caveat": rule.caveat, "notes": notes}
    return Output(data, as_text(Summary(lines, rows), *closing))
