"""Train a small execution policy with optax, and score it on unseen seeds beside TWAP."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from common import header, row

import qrjax
from qrjax.trading import ExecutionEnv

EXPLORATION = 0.5

Policy = Callable[..., tuple[jax.Array, jax.Array]]


def episodes(env: ExecutionEnv, policy: Policy, keys: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each episode's rewards, and whatever else the policy returns at each step."""

    def episode(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(carry: tuple, key: jax.Array) -> tuple[tuple, tuple]:
            action, extra = policy(*carry, key)
            state, observation, reward, _ = env.step(carry[0], action)
            return (state, observation), (reward, extra)

        market_key, policy_key = jax.random.split(key)
        return jax.lax.scan(step, env.reset(market_key), jax.random.split(policy_key, env.steps))[1]

    return jax.vmap(episode)(keys)


def linear(weights: jax.Array, noise: float) -> Policy:
    """A Gaussian policy for the log-odds of the share to trade. It also returns its score."""

    def policy(
        state: object, observation: jax.Array, key: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        features, z = jnp.append(observation[jnp.array([1, 2, 6])], 1), jax.random.normal(key)
        return jax.nn.sigmoid(weights @ features + noise * z), z * features / EXPLORATION

    return policy


def main(updates: int = 80, batch: int = 512, test: int = 16_384) -> None:
    env = ExecutionEnv.create("pfe-like", 10_000, "10min", 20, signal=qrjax.OrnsteinUhlenbeck())
    optimiser, start = optax.adam(0.1), jnp.zeros(4)

    @jax.jit
    def update(weights: jax.Array, state: optax.OptState, key: jax.Array) -> tuple:
        rewards, scores = episodes(env, linear(weights, EXPLORATION), jax.random.split(key, batch))
        to_go = jnp.cumsum(rewards[:, ::-1], 1)[:, ::-1]
        gradient = -jnp.einsum("et,etf->f", to_go - to_go.mean(0), scores) / batch
        change, state = optimiser.update(gradient, state)
        return weights + change, state

    weights, state = start, optimiser.init(start)
    for key in jax.random.split(jax.random.key(0), updates):
        weights, state = update(weights, state, key)

    unseen = jax.random.split(jax.random.key(1), test).reshape(-1, 256)
    policies = {
        "Start: half of what is left, each step": linear(start, 0),
        f"After {updates} updates": linear(weights, 0),
        "TWAP": lambda state, *_: (env.twap_action(state), jnp.zeros(())),
    }
    header(f"Policy, on {test:,} unseen episodes", "Cost, ticks a share")
    for name, policy in policies.items():
        costs = jax.lax.map(
            lambda keys, policy=policy: -episodes(env, policy, keys)[0].sum(1), unseen
        )
        row(name, f"{costs.mean():.2f} ± {costs.std() / test**0.5:.2f}")


if __name__ == "__main__":
    main()
