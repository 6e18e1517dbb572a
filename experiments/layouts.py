"""Each of a CPU's layouts against the one that would stand in: `python -m experiments.layouts`.

Every figure comes from a new process, so that nothing has been compiled before.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax.numpy as jnp
import numpy as np

import aaq_jax as aaq
from aaq_jax.sweeps import layouts
from aaq_jax.sweeps.job import Job
from aaq_jax.sweeps.layouts import Layout
from experiments.common import options, some, table


def fitted_table():
    """Its gradient is a scatter."""
    entries = aaq.learners.QFunction(
        lambda task, key: jnp.zeros(task.available.shape),
        lambda task, entries, state, action: entries[state, action],
    )
    return aaq.learners.fitted(q_function=entries, gradient_steps=4)


def twenty_items():
    return aaq.envs.multi_item_inventory(20, capacity=20)


machine, inventory = aaq.envs.machine_replacement, aaq.envs.inventory
aware, pooled = aaq.learners.aware, aaq.learners.pooled
# layout: (its stand-in, title, problem, learner, runs, steps)
CASES = {
    "LANES": ("VMAP", "`aware`, machine replacement", machine, aware, 256, 200_000),
    "SERIAL": ("PLAIN", "`aware`, inventory", inventory, aware, 2, 10**6),
    "VMAP": ("PLAIN", "`aware`, 20 items", twenty_items, aware, 32, 5_000),
    "BULK": ("SERIAL", "`pooled`, ICU-Sepsis", aaq.envs.icu_sepsis, pooled, 2, 20_000),
    "WRAPPED": (
        "PLAIN",
        "`fitted` with an optimiser on a table",
        machine,
        fitted_table,
        8,
        500_000,
    ),
}


def timed(case, layout, scale):
    """Millions of steps a second, and the seconds of compiling."""
    *_, problem, learner, runs, steps = CASES[case]
    with (
        mock.patch.object(layouts, "_fastest_layout", return_value=Layout[layout]),
        mock.patch.object(Job, "alternatives", ()),
        mock.patch.dict(layouts.WIDEST, {Layout.WRAPPED: layouts.WIDEST[Layout.SERIAL]}),
    ):
        settings = {"seeds": runs, "steps": steps // scale, "checkpoints": 1, "progress": False}
        timings = aaq.sweep(problem(), 0.7, learners={"it": learner()}, **settings).timings
    return timings["steps_per_second"] / 1e6, timings["compile_seconds"]


def main():
    quick = options(__doc__).quick
    scale, repeats = (1000, 1) if quick else (1, 3)
    rows, context = [], multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for case, (other, title, _, _, runs, _) in some(CASES.items(), quick):
            turns = [
                [pool.submit(timed, case, layout, scale).result() for layout in (case, other)]
                for _ in range(repeats)
            ]
            rates, compiling = np.median(turns, axis=0).T
            cells = "{:.3g} / {:.3g}".format(*rates), "{:.1f} / {:.1f}".format(*compiling)
            rows.append([f"{case} / {other}", f"{title}, {runs} runs", *cells])
    table(["layout / stand-in", "work", "million steps a second", "seconds compiling"], rows)


if __name__ == "__main__":
    main()
