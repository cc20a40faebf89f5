"""An `Env` as a Gymnasium environment. Only `Env.to_gymnasium` imports this file, as Gymnasium is optional."""

from typing import Any

import gymnasium
import jax
import numpy as np


class GymnasiumEnv(gymnasium.Env):
    """It keeps the episode's state, and speaks NumPy. Actions are from −1 to 1, as agents for Gymnasium expect."""

    def __init__(self, env: Any) -> None:
        self._env, self._state = env, None
        seen = env.observation_space()
        self.observation_space = gymnasium.spaces.Box(seen.low, seen.high, seen.shape, seen.dtype.type)
        self.action_space = gymnasium.spaces.Box(-1.0, 1.0, (env.num_actions,), np.float32)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._key = self.np_random.integers(2**32, size=2, dtype=np.uint32)
        observation, self._state = self._env.reset(self._key)
        return np.array(observation), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("The episode has ended or has not begun: call reset.")
        _, self._state, *outcome = self._env.step(self._key, self._state, (np.asarray(action, np.float32) + 1) / 2)
        reward, terminated, truncated, info = jax.tree.map(np.array, outcome)
        self._state = None if truncated else self._state
        return info.pop("final_observation"), float(reward), bool(terminated), bool(truncated), info
