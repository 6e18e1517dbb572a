"""`aware` with its defaults, as a hand-written Numba loop on all cores: the rival to beat.

It has the library's alias cells and cache of best actions, and the cheap generator SplitMix64.
For a mixed baseline it keeps Σ_u b·Q for each state, so that it scans no row. Each problem gets
a loop compiled for it, with no test for what that problem lacks.
"""

import numba
import numpy as np
from numba import uint64

from aaq_jax.learners.equations import default_step_size
from aaq_jax.learners.tabular import EPSILON
from aaq_jax.problems.alias import alias_table
from aaq_jax.problems.sampling import outcome_table
from aaq_jax.training.testbed import DEFAULT_EPISODE_LENGTH, make_testbed, restart_distribution

_STEPS_BETWEEN_REFRESHES = 2**16
"""A running sum drifts in float32."""


@numba.njit(inline="always")
def _splitmix(state):
    state += uint64(0x9E3779B97F4A7C15)
    bits = (state ^ (state >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> uint64(27))) * uint64(0x94D049BB133111EB)
    return state, bits ^ (bits >> uint64(31))


@numba.njit(inline="always")
def _column(bits, columns):
    return np.int64(((bits >> uint64(32)) * uint64(columns)) >> uint64(32))


@numba.njit(inline="always")
def _draw(cells, row, bits):
    column = _column(bits, cells.shape[1])
    takes_alias = (bits & uint64(0xFFFFFFFF)) >= cells[row, column, 0]
    return np.int64(cells[row, column, 1 + takes_alias])


@numba.njit(inline="always")
def _argmax(q, state):
    best, value = 0, q[state, 0]
    for action in range(1, q.shape[1]):
        if q[state, action] > value:
            best, value = action, q[state, action]
    return best


def numba_loop(problem, adherence, runs, steps):
    """A function to time, which returns each run's Q. The tables are built off the clock."""
    assert not problem.signals
    testbed = make_testbed(problem)
    states, actions = problem.baseline.shape
    is_mixed, has_ends = testbed.habits is not None, bool(problem.mdp.terminal.any())
    starts = restart_distribution(problem, "uniform")
    starts_anywhere, discount = bool(np.ptp(starts) == 0), np.float32(problem.discount)
    # The default step size is (1 + decay·visits)^−¾.
    decay = np.float32(float(default_step_size(np.int32(1), discount)) ** (-4 / 3) - 1)
    one, choices = np.float32(1), testbed.task.choices
    is_restricted = choices is not None
    # Constants of the compiled loop. Not −∞, which `fastmath` takes never to occur.
    options, counts = map(np.array, choices or (np.zeros((1, 1), np.int32), [0]))
    first_q = np.where(problem.mdp.available, 0, -1e30).astype(np.float32)

    @numba.njit(fastmath=True, error_model="numpy")
    def one_run(q, cells, rewards, habit, baseline, habit_cells, start_cells, seed):
        visits, greedy = np.zeros(q.shape, np.int32), np.zeros(states, np.int32)
        running = np.zeros(states, np.float32)
        if is_restricted:
            q[:], greedy[:] = first_q, options[:, 0]
        _, random = _splitmix(uint64(seed))
        state, age, agreement, opportunity, earned = 0, DEFAULT_EPISODE_LENGTH, 0.5, 1.0, 0.0
        for step in range(1, steps + 1):
            if age == DEFAULT_EPISODE_LENGTH:
                random, fresh = _splitmix(random)
                state = _column(fresh, states) if starts_anywhere else _draw(start_cells, 0, fresh)
                age = 0
            random, choice = _splitmix(random)
            random, chance = _splitmix(random)
            noise = np.int64(choice >> uint64(40)) * 2.0**-24
            if noise >= EPSILON:
                advice = greedy[state]
            elif is_restricted:
                advice = options[state, int(noise * (1 / EPSILON) * counts[state])]
            else:
                advice = int(noise * (actions / EPSILON))
            follows = np.int64(choice & uint64(0xFFFFFF)) * 2.0**-24 < adherence
            if is_mixed:
                random, whim = _splitmix(random)
                own = _draw(habit_cells, state, whim)
                action = advice if follows else own
                opportunity += one - baseline[state, advice]
                agreement += np.float32(action == advice) - baseline[state, advice]
            else:
                action = advice if follows else habit[state]
                informative = advice != habit[state]
                opportunity += informative
                agreement += informative & follows
            column = _column(chance, cells.shape[2])
            slot = 1 + 2 * ((chance & uint64(0xFFFFFFFF)) >= cells[state, action, column, 0])
            destination = np.int64(cells[state, action, column, slot])
            reached, reward = destination >> 1, rewards[state, action, column, slot + 1]
            earned += reward
            habitual = running[reached] if is_mixed else q[reached, habit[reached]]
            level = np.float32(agreement / opportunity)
            if is_mixed:
                level = min(max(level, np.float32(0)), one)
            value = habitual + level * (q[reached, greedy[reached]] - habitual)
            age += 1
            if has_ends and destination & 1:
                value, age = np.float32(0), DEFAULT_EPISODE_LENGTH
            root = np.sqrt(one + decay * np.float32(visits[state, action]))
            visits[state, action] += 1
            old = q[state, action]
            new = old + (reward + discount * value - old) / (root * np.sqrt(root))
            q[state, action] = new
            if actions == 2:
                greedy[state] = q[state, 1] > q[state, 0]
            elif action == greedy[state]:
                if new < old:
                    greedy[state] = _argmax(q, state)
            elif new > q[state, greedy[state]]:
                greedy[state] = action
            if is_mixed:
                running[state] += baseline[state, action] * (new - old)
                if step % _STEPS_BETWEEN_REFRESHES == 0:
                    for row in range(states):
                        total = np.float32(0)
                        for other in range(actions):
                            total += baseline[row, other] * q[row, other]
                        running[row] = total
            state = reached
        return earned

    @numba.njit(parallel=True)
    def all_runs(cells, rewards, habit, baseline, habit_cells, start_cells):
        q, earned = np.zeros((runs, states, actions), np.float32), np.zeros(runs)
        for run in numba.prange(runs):
            earned[run] = one_run(
                q[run], cells, rewards, habit, baseline, habit_cells, start_cells, run
            )
        return q, earned

    cells, unused = (
        np.array(outcome_table(problem.mdp).cells.entries),
        np.zeros((1, 1, 3), np.uint32),
    )
    tables = (
        cells,
        cells.view(np.float32),
        problem.baseline.argmax(axis=1),
        problem.baseline.astype(np.float32),
        np.array(testbed.habits.cells.entries) if is_mixed else unused,
        unused if starts_anywhere else np.array(alias_table(starts).cells.entries)[None],
    )
    return lambda: all_runs(*tables)[0]


def numba_fatigue(problem, levels, tires, recovers, runs, steps):
    """The same for `aware` against `humans.fatigue`. It returns each run's advice, [state, mind].

    It is written for that human, a habit that is certain, and no ending or unavailable action.
    It keeps θ̂ and T̂ ready, and mends only the entry and the row that a step changes.
    """
    testbed = make_testbed(problem)
    assert (
        testbed.habits is None and testbed.task.choices is None and not problem.mdp.terminal.any()
    )
    (states, actions), minds = problem.baseline.shape, len(levels)
    discount, one = np.float32(problem.discount), np.float32(1)
    decay = np.float32(float(default_step_size(np.int32(1), discount)) ** (-4 / 3) - 1)
    adherence = np.array(levels)

    @numba.njit(inline="always", fastmath=True)
    def greedy(q, estimate, habit, state, mind):
        own = habit[state]
        best, value, unheeded = -1, q[state, own, 0, mind], q[state, own, 1, mind]
        for action in range(actions):
            worth = unheeded + estimate[mind] * (q[state, action, 1, mind] - unheeded)
            if worth > value:
                best, value = action, worth
        return best

    @numba.njit(fastmath=True, error_model="numpy")
    def one_run(final_advice, cells, rewards, habit, seed):
        q = np.zeros((states, actions, 2, minds), np.float32)  # after silence, and after advice
        visits = np.zeros((states, actions), np.int32)
        moves, met = np.zeros((2, minds, minds), np.int32), np.zeros((2, minds), np.int32)
        frequency = np.zeros((2, minds, minds), np.float32)
        for mind in range(minds):
            frequency[:, mind, mind] = 1
        agreement, opportunity = np.full(minds, 0.5), np.ones(minds)
        estimate, value = np.full(minds, 0.5, np.float32), np.zeros(minds, np.float32)
        _, random = _splitmix(uint64(seed))
        state, mind, age, earned = 0, 0, DEFAULT_EPISODE_LENGTH, 0.0
        for _ in range(steps):
            if age == DEFAULT_EPISODE_LENGTH:
                random, fresh = _splitmix(random)
                state, mind, age = _column(fresh, states), 0, 0
            random, choice = _splitmix(random)
            random, chance = _splitmix(random)
            random, mood = _splitmix(random)
            noise = np.int64(choice >> uint64(40)) * 2.0**-24
            if noise >= EPSILON:
                advice = greedy(q, estimate, habit, state, mind)
            else:
                advice = int(noise * ((actions + 1) / EPSILON)) - 1
            shown = np.int64(advice >= 0)
            follows = shown & (np.int64(choice & uint64(0xFFFFFF)) * 2.0**-24 < adherence[mind])
            action = advice if follows else habit[state]
            informative = shown & (advice != habit[state])
            opportunity[mind] += informative
            agreement[mind] += informative & follows
            estimate[mind] = agreement[mind] / opportunity[mind]
            column = _column(chance, cells.shape[2])
            slot = 1 + 2 * ((chance & uint64(0xFFFFFFFF)) >= cells[state, action, column, 0])
            reached = np.int64(cells[state, action, column, slot]) >> 1
            reward = rewards[state, action, column, slot + 1]
            earned += reward
            shifts = np.int64(mood >> uint64(40)) * 2.0**-24 < (tires if shown else recovers)
            next_mind = min(max(mind + shifts * (2 * shown - 1), 0), minds - 1)
            moves[shown, mind, next_mind] += 1
            met[shown, mind] += 1
            share = one / np.float32(met[shown, mind])
            for other in range(minds):
                frequency[shown, mind, other] = share * np.float32(moves[shown, mind, other])
            own = habit[reached]
            for each in range(minds):
                best, unheeded = q[reached, 0, 1, each], q[reached, own, 1, each]
                for other in range(1, actions):
                    best = max(best, q[reached, other, 1, each])
                advised = unheeded + estimate[each] * (best - unheeded)
                value[each] = max(advised, q[reached, own, 0, each])
            root = np.sqrt(one + decay * np.float32(visits[state, action]))
            alpha = one / (root * np.sqrt(root))
            visits[state, action] += 1
            for response in range(2):
                for each in range(minds):
                    future = np.float32(0)
                    for other in range(minds):
                        future += frequency[response, each, other] * value[other]
                    old = q[state, action, response, each]
                    q[state, action, response, each] += alpha * (reward + discount * future - old)
            state, mind, age = reached, next_mind, age + 1
        for state in range(states):
            for mind in range(minds):
                final_advice[state, mind] = greedy(q, estimate, habit, state, mind)
        return earned

    @numba.njit(parallel=True)
    def all_runs(cells, rewards, habit):
        advice, earned = np.zeros((runs, states, minds), np.int32), np.zeros(runs)
        for run in numba.prange(runs):
            earned[run] = one_run(advice[run], cells, rewards, habit, run)
        return advice, earned

    cells = np.array(outcome_table(problem.mdp).cells.entries)
    return lambda: all_runs(cells, cells.view(np.float32), problem.baseline.argmax(axis=1))[0]
