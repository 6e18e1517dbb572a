"""Check and time this machine's GPU, in under 8 minutes: `python -m experiments.accelerator`.

It runs from a checkout, with the library's own dependencies alone. With no GPU, the CPU runs the
GPU's programs for the checks. It exits with 1 if a row fails.
"""

import argparse
import json
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

import jax

from aaq_jax.io.replacing import write_whole
from experiments import accelerator_checks, accelerator_timings, gpu_program
from experiments.common import hardware, table

SECONDS, ROW_SECONDS = 450, 150
"""For all rows, and for one."""

SECTIONS = {
    "check": accelerator_checks,
    "timing": accelerator_timings,
    "program": gpu_program,
}
"""Each has `COLUMNS`, and `rows(quick)`: {title: a function that returns the row's cells}."""


NO_GPU = "JAX sees no GPU: the CPU stands in for it, and no figure here is a GPU's."


def end_with_parent():
    """A worker that outlived a killed command would keep most of the GPU's memory."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends this

    def watch():
        multiprocessing.parent_process().join()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def machine():
    return {"machine": hardware(), "backend": jax.default_backend()}


class Worker:
    """Another process, which alone opens the device. A row may crash or hang it, and is then the
    only one that is lost."""

    def __init__(self):
        self._pool = self._process = self._task = None

    def call(self, seconds, function, *arguments):
        if self._pool is None:
            self._pool = ProcessPoolExecutor(
                1, multiprocessing.get_context("spawn"), end_with_parent
            )
            self._process = self._pool.submit(os.getpid).result()
        self._task = self._pool.submit(function, *arguments)
        try:
            return self._task.result(seconds)
        except Exception:
            self.close()  # after an error, a GPU may refuse all further work of the process
            raise

    def close(self):
        if self._pool is not None:
            if self._task is not None and not self._task.done():
                os.kill(self._process, signal.SIGTERM)
            self._pool.shutdown()
        self._pool = self._task = None


def outcome_of(worker, row, seconds):
    """{"result": "ok", "not run" or "FAILED", "seconds": …}, with the row's cells or a "reason"."""
    if seconds < 1:
        return {"result": "not run", "seconds": 0, "reason": "no time was left; use --only"}
    began = time.monotonic()
    try:
        found = {"result": "ok", **worker.call(seconds, row)}
    except TimeoutError:
        result = "FAILED" if seconds >= ROW_SECONDS else "not run"
        found = {"result": result, "reason": f"stopped after {seconds:.0f} s"}
    except BrokenProcessPool:
        found = {"result": "FAILED", "reason": "its process died"}
    except Exception as error:
        traceback.print_exception(error.__cause__ or error)
        words = " ".join(f"{type(error).__name__}: {error}".replace("|", "/").split())
        found = {"result": "FAILED", "reason": words[:300]}
    return found | {"seconds": round(time.monotonic() - began, 1)}


def as_cells(outcome, columns):
    def text(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int) else value

    verdict = ": ".join(filter(None, [outcome["result"], outcome.get("reason")]))
    cells = (text(outcome.get(column, "")) for column in columns)
    return [outcome["row"], *cells, verdict, text(outcome["seconds"])]


def rows_of(sections, quick):
    return {section: SECTIONS[section].rows(quick) for section in sections}


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="small sizes, to see that it runs")
    add("--out", type=Path, metavar="DIR", help="add each row to accelerator.json there")
    add("--only", nargs="+", default=[], metavar="WORD", help="the rows whose titles hold a word")
    add("--compile", action="store_true", help=gpu_program.__doc__)
    return parser.parse_args()


class Report:
    """accelerator.json in a folder, if there is one. It keeps the rows that are not made again."""

    def __init__(self, folder):
        self._path, self._rows = folder and folder / "accelerator.json", []
        try:
            if folder:
                folder.mkdir(parents=True, exist_ok=True)
            if folder and self._path.exists():
                self._rows = json.loads(self._path.read_bytes())["rows"]
        except (OSError, ValueError, KeyError) as error:
            sys.exit(f"--out {folder} cannot take the results: {error}")

    def add(self, outcome):
        def identity(row):
            return [row[key] for key in ("section", "row", "quick", "machine")]

        is_there = identity(outcome) in map(identity, self._rows)
        if self._path and not (is_there and outcome["result"] == "not run"):
            self._rows = [row for row in self._rows if identity(row) != identity(outcome)]
            self._rows.append(outcome)
            report = {"format": "aaq-accelerator", "format_version": 1, "rows": self._rows}
            write_whole(self._path, json.dumps(report, indent=1, ensure_ascii=False).encode())


def main():
    began, options, worker, results = time.monotonic(), parse(), Worker(), []
    sections = ["program"] if options.compile else ["check", "timing"]
    deadline, report = began + (10 * SECONDS if options.compile else SECONDS), Report(options.out)
    if options.compile:
        os.environ.update(gpu_program.ENVIRONMENT)

    def run(section, title, row):
        found = outcome_of(worker, row, min(ROW_SECONDS, deadline - time.monotonic()))
        outcome = {"section": section, "row": title, **found, "quick": options.quick, **about}
        report.add(outcome)
        results.append(found["result"])
        return as_cells(outcome, SECTIONS[section].COLUMNS)

    try:
        about = worker.call(ROW_SECONDS, machine)
        warning = f" {NO_GPU}" * (about["backend"] == "cpu" and not options.compile)
        print(f"{about['machine']}.{warning}\n", flush=True)
        titles = worker.call(ROW_SECONDS, rows_of, sections, options.quick)
        for section, rows in titles.items():
            words = options.only or [""]
            wanted = [title for title in rows if any(x in f"{section} {title}" for x in words)]
            if wanted:
                header = [section, *SECTIONS[section].COLUMNS, "result", "seconds"]
                table(header, (run(section, title, rows[title]) for title in wanted))
    except gpu_program.NoCompilerError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(f"\nInterrupted after {len(results)} rows.")
    finally:
        worker.close()
    if not results:
        sys.exit(f"No row's title holds {' or '.join(options.only)}.")
    counts = ", ".join(f"{results.count(each)} {each}" for each in dict.fromkeys(results))
    print(f"{counts}, in {time.monotonic() - began:.0f} s.{warning}")
    sys.exit(int("FAILED" in results))


if __name__ == "__main__":
    main()
