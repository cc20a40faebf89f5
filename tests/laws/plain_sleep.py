"""The manual's rule of sleep, for the plain loop. Its times must be whole periods."""

import collections

import numpy as np

Plan = collections.namedtuple("Plan", "level cell_w wake_j waking had_work")
AWAKE = Plan(0, None, 0.0, 0, None)


class PlainSleep:
    def __init__(self, scenario, idle_w):
        sleep = self.sleep = scenario.sleep
        self.period_s, self.asleep_w = scenario.period_s, sleep.power_w
        if sleep.beacon_every_s:
            self.asleep_w = (
                sleep.power_w + (sleep.wake_j + (idle_w - sleep.power_w) * sleep.beacon_s) / sleep.beacon_every_s
            )
        self.powers_w, self.costs_j = np.r_[idle_w, self.asleep_w], np.r_[0, sleep.wake_j]
        self.level, self.waking, self.idle, self.waited = 0, 0, None, 0

    def due(self):
        """The level that the timers give. By default it is the one that foresight would have chosen for this spell."""
        if self.idle is None:
            return 0
        if self.sleep.after_s is None:
            return int(np.argmin(self.costs_j + self.powers_w * self.idle * self.period_s * (1 + 1e-9)))
        return int((self.sleep.after_s <= self.idle * self.period_s + 1e-9).sum())

    def plan(self, bits, calls):
        sleep, had_work = self.sleep, bool(bits or calls)
        wanted = bool(calls) or bits > 0
        if sleep.wake_bits is not None and bits and not calls:
            wanted = bits >= sleep.wake_bits or self.waited * self.period_s >= sleep.wake_after_s - 1e-9
        if self.waking:
            return Plan(self.level, sleep.power_w[self.level - 1], 0.0, self.waking, had_work)
        if wanted and self.level:
            i = self.level - 1
            return Plan(self.level, sleep.power_w[i], sleep.wake_j[i], round(sleep.wake_s[i] / self.period_s), had_work)
        level = 0 if wanted else max(self.level, self.due())
        return Plan(level, self.asleep_w[level - 1], 0.0, 0, had_work)

    def follow(self, plan, bits, calls):
        self.level, self.waking = 0 if plan.waking == 1 else plan.level, max(plan.waking - 1, 0)
        self.waited = self.waited + 1 if plan.level and plan.had_work else 0
        if plan.waking or (not plan.level and (bits or calls)):
            self.idle = None
        elif not plan.had_work:
            self.idle = (self.idle or 0) + 1
        elif not plan.level:
            self.idle = 0
