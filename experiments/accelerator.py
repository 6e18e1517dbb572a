"""Check and time this machine's GPU, in under 8 minutes: `python -m experiments.accelerator`.

It runs from a checkout, with the library's own dependencies alone. With no GPU, the CPU runs the
GPU's programs for the checks. It exits with 1 if a row fails.
"""

import argparse
import itertools
import json
import multiprocessing
import os
import signal
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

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


class Worker:
    """Another process, which alone opens the device. A row may crash or hang it, and is then the
    only one that is lost."""

    def __init__(self):
        self._pool = self._process = self._task = None

    def call(self, seconds, function, *arguments):
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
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


def rows_of(section, quick):
    return SECTIONS[section].rows(quick)


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="small sizes, to see that it runs")
    add("--out", type=Path, metavar="DIR", help="write accelerator.json there, after each row")
    add("--only", nargs="+", default=[], metavar="WORD", help="the rows whose titles hold a word")
    add("--compile", action="store_true", help=gpu_program.__doc__)
    return parser.parse_args()


def main():
    began, options, worker, outcomes = time.monotonic(), parse(), Worker(), []
    sections = ["program"] if options.compile else ["check", "timing"]
    deadline = began + (10 * SECONDS if options.compile else SECONDS)

    def store():
        if options.out:
            report = {"format": "aaq-accelerator", "format_version": 1, "machine": machine}
            text = json.dumps(report | {"rows": outcomes}, indent=1, ensure_ascii=False)
            (options.out / "accelerator.json").write_text(text, "utf-8")

    def run(section, title, row):
        seconds = min(ROW_SECONDS, deadline - time.monotonic())
        outcomes.append({"section": section, "row": title, **outcome_of(worker, row, seconds)})
        store()
        return as_cells(outcomes[-1], SECTIONS[section].COLUMNS)

    try:
        if options.compile:
            os.environ.update(gpu_program.ENVIRONMENT)
        if options.out:
            options.out.mkdir(parents=True, exist_ok=True)
        machine = worker.call(ROW_SECONDS, hardware)
        print(f"{machine}\n", flush=True)
        for section in sections:
            rows = {
                title: row
                for title, row in worker.call(ROW_SECONDS, rows_of, section, options.quick).items()
                if not options.only or any(word in f"{section} {title}" for word in options.only)
            }
            if rows:
                header = [section, *SECTIONS[section].COLUMNS, "result", "seconds"]
                table(header, itertools.starmap(run, ((section, *row) for row in rows.items())))
    except (OSError, gpu_program.NoCompilerError) as error:
        sys.exit(str(error))
    finally:
        worker.close()
    if not outcomes:
        sys.exit(f"No row's title holds {' or '.join(options.only)}.")
    results = [outcome["result"] for outcome in outcomes]
    counts = ", ".join(f"{results.count(each)} {each}" for each in dict.fromkeys(results))
    print(f"{counts}, in {time.monotonic() - began:.0f} s.")
    sys.exit(int("FAILED" in results))


if __name__ == "__main__":
    main()
