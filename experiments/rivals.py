"""Other ways to do the same work, for the benchmarks. Each factory returns a function to time."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from aaq_jax.problems.mdp import continuation_matrix

EPSILON, EPISODE = 0.2, 100
STEPS_DRAWN_AT_ONCE = 2**26
"""Of all runs together: a gigabyte of uniforms."""


def careful_scan(problem, adherence, runs, steps, search):
    """`aware` as one would write it with care: uniforms drawn beforehand, and an inverse CDF.

    `adherence` is one θ, or one for each run. `search` is a method of `jnp.searchsorted`.
    Returns each run's Q.
    """
    mdp, discount = problem.mdp, problem.discount
    states, actions, outcomes = mdp.reward.shape

    most = max(STEPS_DRAWN_AT_ONCE // runs, 1)
    block = max(size for size in range(1, min(most, steps) + 1) if steps % size == 0)

    def run(tables, key, adherence):
        cumulative, next_state, rewards, habit = tables

        def step(carry, inputs):
            q, visits, state, agreement, opportunity = carry
            time, (noise, coin, chance, fresh) = inputs
            drawn = jnp.minimum(noise * (actions / EPSILON), actions - 1).astype(jnp.int32)
            advice = jnp.where(noise < EPSILON, drawn, q[state].argmax())
            action = jnp.where(coin < adherence, advice, habit[state])
            outcome = jnp.searchsorted(cumulative[state, action], chance, "right", method=search)
            outcome = jnp.minimum(outcome, outcomes - 1)
            reached, reward = next_state[state, action, outcome], rewards[state, action, outcome]
            opportunity += advice != habit[state]
            agreement += action != habit[state]
            habitual = q[reached, habit[reached]]
            value = habitual + agreement / opportunity * (q[reached].max() - habitual)
            visits = visits.at[state, action].add(1)
            root = jnp.sqrt(1 + 3 * (1 - discount) * (visits[state, action] - 1))
            error = reward + discount * value - q[state, action]
            q = q.at[state, action].add(error / (root * jnp.sqrt(root)))
            restart = (fresh * states).astype(jnp.int32)
            state = jnp.where((time + 1) % EPISODE == 0, restart, reached)
            return (q, visits, state, agreement, opportunity), None

        def take_block(carry, first):
            uniforms = jax.random.uniform(jax.random.fold_in(key, first), (block, 4))
            return jax.lax.scan(step, carry, (first + jnp.arange(block), uniforms))

        zeros, firsts = jnp.zeros((states, actions)), jnp.arange(0, steps, block)
        return jax.lax.scan(take_block, (zeros, zeros, 0, 0.5, 1.0), firsts)[0][0]

    cumulative = mdp.probability.cumsum(axis=2)
    tables = cumulative, mdp.next_state, mdp.reward, problem.baseline.argmax(axis=1)
    inputs = jax.device_put(tables), jax.random.split(jax.random.key(0), runs)
    inputs += (jnp.broadcast_to(jnp.asarray(adherence), runs),)
    compiled = jax.jit(jax.vmap(run, (None, 0, 0)))
    return lambda: compiled(*inputs)


def dense_model(problem):
    """P [state, action, state] and the expected reward [state, action]."""
    moves = continuation_matrix(problem.mdp).toarray().reshape(*problem.baseline.shape, -1)
    return moves, (problem.mdp.probability * problem.mdp.reward).sum(axis=2)


def toolbox_learning(problem, steps):
    import mdptoolbox.mdp

    moves, rewards = dense_model(problem)
    moves = moves.swapaxes(0, 1)
    return lambda: mdptoolbox.mdp.QLearning(moves, rewards, problem.discount, steps).run()


def quantecon_levels(problem, levels):
    """Policy iteration on the mixed model of each level, each started from the last solution."""
    from quantecon.markov import DiscreteDP

    moves, rewards = dense_model(problem)
    habit = np.arange(len(moves)), problem.baseline.argmax(axis=1)

    def work():
        values = [None]
        for level in levels:
            mixed = [level * x + (1 - level) * x[habit][:, None] for x in (rewards, moves)]
            model = DiscreteDP(*mixed, problem.discount)
            values.append(model.solve("policy_iteration", v_init=values[-1]).v)
        return np.array(values[1:])

    return work


def mixed_model(problem, adherence):
    """The sparse MDP whose actions are advice: rewards [pair] and transitions [pair, state]."""
    states, actions = problem.baseline.shape
    habit = np.repeat(np.arange(states) * actions + problem.baseline.argmax(axis=1), actions)
    rewards = (problem.mdp.probability * problem.mdp.reward).sum(axis=2).ravel()
    parts = rewards, continuation_matrix(problem.mdp)
    return [adherence * part + (1 - adherence) * part[habit] for part in parts]


def quantecon_sparse(problem, adherence, tolerance, k):
    """Modified policy iteration with k evaluation sweeps. Building the model is not timed."""
    from quantecon.markov import DiscreteDP

    rewards, moves = mixed_model(problem, adherence)
    pairs = np.indices(problem.baseline.shape).reshape(2, -1)
    model = DiscreteDP(rewards, scipy.sparse.csr_matrix(moves), problem.discount, *pairs)
    return lambda: model.solve("modified_policy_iteration", epsilon=2 * tolerance, k=k).v


def mdpsolver_sparse(problem, adherence, tolerance, algorithm):
    """Returns a function that gives (its own solve time, values). Loading is not timed."""
    import mdpsolver

    rewards, moves = mixed_model(problem, adherence)
    actions = problem.baseline.shape[1]

    def nested(values):
        rows = [row.tolist() for row in np.split(values, moves.indptr[1:-1])]
        return [rows[first : first + actions] for first in range(0, len(rows), actions)]

    arrays = {"tranMatProbs": nested(moves.data), "tranMatColumns": nested(moves.indices)}

    def work():
        model = mdpsolver.model()  # a new one, since a used one starts from its last solution
        model.mdp(problem.discount, rewards.reshape(-1, actions).tolist(), **arrays)
        model.solve(algorithm=algorithm, tolerance=tolerance, parIterLim=10)
        return model.getRuntime() / 1000, np.array(model.getValueVector())

    return work


def rejax_dqn(runs, steps, draws_with_replacement):
    """rejax's DQN on CartPole, as ours: two layers of 64, and a batch of 32 after every step.

    Its replay draws without replacement, in a time that grows with its size. The other form draws
    as ours does, so that the race is not decided by that alone.
    """
    from rejax import DQN
    from rejax.buffers import ReplayBuffer

    def sample(replay, size, key):
        rows = jax.random.randint(key, (size,), 0, replay.num_entries)
        return jax.tree.map(lambda column: column[rows], replay.data)

    algorithm = DQN.create(
        env="CartPole-v1",
        total_timesteps=steps,
        eval_freq=steps,
        num_envs=1,
        num_epochs=1,
        batch_size=32,
        buffer_size=steps,
        fill_buffer=32,
        learning_rate=1e-3,
        polyak=0.98,
        ddqn=False,
    ).replace(eval_callback=lambda *_: 0, skip_initial_evaluation=True)
    keys = jax.random.split(jax.random.key(0), runs)
    train = jax.jit(jax.vmap(lambda key: algorithm.train(key)[0].q_ts.params))

    def work():
        chosen = sample if draws_with_replacement else ReplayBuffer.sample
        with mock.patch.object(ReplayBuffer, "sample", chosen):
            return train(keys)

    return work
