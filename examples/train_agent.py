"""Trains a small agent by tabular Q-learning, and asks leadtime what it loses. It needs leadtime[gymnasium]."""

from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

import leadtime

EXPLORING = 0.2  # the share of the decisions in training that are made at random


class TabularAgent:
    """Keeps a value for each observation and action, and takes the allowed action with the best one."""

    def __init__(self, n_actions):
        self.values, self.visits = defaultdict(lambda: np.zeros(n_actions)), Counter()

    def allowed_values(self, observation, action_mask):
        return np.where(action_mask, self.values[tuple(observation)], -np.inf)

    def act(self, observation, action_mask):
        return self.allowed_values(observation, action_mask).argmax()

    def learn(self, observation, action, target):
        """Moves the action's value towards the target, in ever smaller steps."""
        key = tuple(observation)
        self.visits[key, action] += 1
        self.values[key][action] += (target - self.values[key][action]) / self.visits[key, action] ** 0.7


def train(agent, environment, episodes, random):
    for _ in range(episodes):
        (observation, info), is_over = environment.reset(), False
        while not is_over:
            mask = info["action_mask"]
            explores = random.random() < EXPLORING
            action = random.choice(np.flatnonzero(mask)) if explores else agent.act(observation, mask)
            following, reward, is_over, _, info = environment.step(action)
            later = 0.0 if is_over else agent.allowed_values(following, info["action_mask"]).max()
            agent.learn(observation, action, reward + later)
            observation = following


if __name__ == "__main__":
    scenario = leadtime.load(Path(__file__).with_name("paper.toml")).replace(capacity=12)
    environment, random = leadtime.environment(scenario), np.random.default_rng(0)
    environment.reset(seed=0)
    agent, trained = TabularAgent(environment.action_space.n), 0
    for episodes in (100, 1_000, 20_000):
        train(agent, environment, episodes - trained, random)
        audit, trained = leadtime.check(scenario, agent), episodes
        print(f"After {episodes:,} episodes it earns {audit.profit:.2f}, and loses {audit.loss:.2f}.")
    for mistake in audit.mistakes[:3]:
        print(f"{mistake.where}: {mistake.chosen}, not {mistake.better}, costs {mistake.cost:.2f}")
