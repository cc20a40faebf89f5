"""One seed of the manual's model as a plain float64 loop. It shares no code with the package.

It is fed a run's recorded draws. Where the manual gives a scheduler or a policy in full, the loop decides for itself.
Otherwise it takes that one decision from the run, and works out all that follows from it.
"""

import collections

import numpy as np

from benchmarks.reference import rates_by_pairs

MAINS_W = 1e12
DUST = 1e-4
"""Of a queue's bits, the share that counts as rounding."""


def kind(part):
    return type(part).__name__


class PlainLoop:
    def __init__(self, scenario, seen):
        """``seen`` has one seed's traces."""
        s = self.s = scenario
        self.seen, self.users = seen, s.channel.data_users
        self.mains, self.finite = kind(s.harvest) == "Grid", kind(s.traffic) != "FullBuffer"
        self.idle_w = s.power.circuit_w + s.power.amplifier_slope * s.power.pilot_w + s.power.other_w
        self.hz = s.radio.chip_rate_hz * s.radio.codes / s.radio.spreading_factor
        self.share_bps = (s.backhaul.capacity_bps - s.backhaul.voice_bps) / (s.backhaul.overhead * self.users)
        self.charge = s.battery.capacity_j * (1 if self.mains else s.battery.initial)
        self.tripped, self.harvested_j, self.turn = False, 0.0, 0
        self.behind, self.ready = np.zeros(self.users), np.zeros(self.users)
        self.latency = round((s.backhaul.latency_s or 0) / s.period_s)
        self.lam, self.mu, self.average = np.ones(self.users), np.zeros(self.users), np.full(self.users, 1e3)

    def run(self, periods):
        """The signals, under their names in a trace."""
        found = collections.defaultdict(list)
        for t in range(periods):
            self.t, self.now = t, {name: np.asarray(x[t], float) for name, x in self.seen.items()}
            for name, value in self.step().items():
                found[name].append(value)
        return {name: np.array(values) for name, values in found.items()}

    def step(self):
        s, before_j = self.s, self.charge
        on = not self.is_off()
        self.tripped &= self.charge < (s.battery.reconnect or 0) * s.battery.capacity_j
        powered = on and not self.tripped
        queues = self.arrive(powered) if self.finite else {}

        usable_j = max(self.charge - s.battery.floor * s.battery.capacity_j, 0) * s.battery.discharge_efficiency
        available_w = powered * (MAINS_W if self.mains else usable_j / s.period_s)
        up, traffic_w, served = self.budget(available_w)
        voice_w = min(self.needs(served, traffic_w), traffic_w)
        rate, used = self.send(traffic_w - voice_w, traffic_w)

        unused_w = (traffic_w - voice_w) * (1 - used)
        if kind(s.policy) != "FixedFraction" and unused_w:  # with less interference the calls need less too
            unused_w /= 1 - len(served) * s.voice.sinr_target * s.radio.orthogonality
        running_w = self.idle_w + s.power.amplifier_slope * (traffic_w - unused_w)
        drawn_j = self.pay(s.period_s * powered * (running_w if up else s.power.sleep_w + s.power.other_w), usable_j)
        if on and s.battery.reconnect is not None:
            self.tripped = not up
        signals = {"up": up, "voice_served": len(served), "rate_bps": rate, "drawn_j": drawn_j, "battery_j": before_j}
        return signals | queues

    def is_off(self):
        power = self.s.power
        if power.off_from_s is None:
            return False
        clock = (self.t + 0.5) * self.s.period_s % power.day_s
        if power.off_from_s <= power.off_until_s:
            return power.off_from_s <= clock < power.off_until_s
        return clock >= power.off_from_s or clock < power.off_until_s

    def arrive(self, powered):
        """Bits pass the latency, then the limit of the queue, then the backhaul."""
        s, offered = self.s, np.asarray(self.seen["offered_bits"][: self.t + 1], float)
        landed = offered[-1 - self.latency] if self.t >= self.latency else np.zeros(self.users)
        if s.traffic.limit_bits is not None:
            room = np.maximum(s.traffic.limit_bits - self.behind - self.ready, 0)
            if getattr(s.traffic, "sizes", "fixed") != "fixed":
                room *= landed <= room
            elif kind(s.traffic) == "Files":
                room = np.floor(room / s.traffic.size_bits + DUST) * s.traffic.size_bits
            landed = np.minimum(landed, room)
        self.behind, capacity = self.behind + landed, powered * self.users * self.share_bps * s.period_s
        for place, k in enumerate(np.argsort(self.behind)):
            moved = min(self.behind[k], capacity / (self.users - place))
            self.behind[k], self.ready[k], capacity = self.behind[k] - moved, self.ready[k] + moved, capacity - moved
        in_flight = offered[max(len(offered) - self.latency, 0) :].sum(0)
        return {"queue_bits": in_flight + self.behind + self.ready, "ready_bits": self.ready.copy()}

    def needs(self, gains, traffic_w):
        """The power of the calls with these gains."""
        s = self.s
        interference_w = s.radio.orthogonality * (traffic_w + s.power.pilot_w)
        return sum(s.voice.sinr_target * (interference_w + s.radio.noise_w / gain) for gain in gains)

    def budget(self, available_w):
        """Whether the cell is up, its traffic power, and the gains of the calls that it serves."""
        s, allowed_w = self.s, min(self.allowed_w(available_w), available_w)
        if allowed_w < self.idle_w:
            return False, 0.0, []
        traffic_w, most_w = (
            min((x - self.idle_w) / s.power.amplifier_slope, s.power.max_traffic_w) for x in (allowed_w, available_w)
        )
        voice = self.now["gain"][self.users :]
        calls = sorted(voice[self.now.get("talking", np.ones_like(voice)) > 0], reverse=True)
        calls_first = kind(s.policy) not in ("FixedFraction", "ConstantPower")
        if calls_first:
            traffic_w = min(self.now["traffic_w"], most_w)
        if s.voice.remedy == "lower_sinr":
            return True, traffic_w, calls
        limit_w = most_w if calls_first or s.voice.remedy == "raise_alpha" else traffic_w
        while self.needs(calls, limit_w) > limit_w:
            calls.pop()
        least_w = self.needs(calls, 0) / (1 - len(calls) * s.voice.sinr_target * s.radio.orthogonality)
        return True, max(traffic_w, least_w), calls

    def allowed_w(self, available_w):
        s = self.s
        if kind(s.policy) == "FixedFraction":
            alphas = np.atleast_1d(s.battery.alpha)
            hour = int((self.t + 0.5) * s.period_s / s.battery.day_s * len(alphas)) % len(alphas)
            return available_w * (1 if self.mains else alphas[hour])
        if kind(s.policy) == "ConstantPower":
            off_s = 0 if s.power.off_from_s is None else (s.power.off_until_s - s.power.off_from_s) % s.power.day_s
            on_s = self.t * s.period_s * (1 - off_s / s.power.day_s)
            return max(self.harvested_j / on_s if self.t else 0, 1.001 * self.idle_w)
        return available_w

    def send(self, data_w, traffic_w):
        """Each user's rate, and the share of the data power that is used."""
        s, gain = self.s, self.now["gain"][: self.users]
        noise_w = s.radio.orthogonality * (traffic_w + s.power.pilot_w) * gain + s.radio.noise_w
        snr = s.radio.spreading_factor / s.radio.codes * (data_w if data_w > 1e-9 else 0) * gain / noise_w
        weights = self.weights()
        if weights is None:
            codes, power = self.now["codes"] / s.radio.codes, self.now["power_w"] / max(data_w, 1e-9)
            rate, used = self.hz * codes * np.log2(1 + snr * power / np.maximum(codes, 1e-30)), min(power.sum(), 1)
            rate = np.minimum(rate, self.now["rate_bps"] * (1 + 1e-9))  # a user may need less than its shares carry
        elif self.finite:
            rate, used = self.share_between_queues(weights, snr)
        else:
            rate, used = self.hz * rates_by_pairs(weights, snr), float(weights.max() > 0)
        # Schedulers amplify rounding from period to period, so the loop goes on from the rates that the run sent.
        if self.finite:
            left = self.ready - self.now["rate_bps"] * s.period_s
            self.ready = np.where(left > DUST * self.ready, left, np.minimum(left + DUST * self.ready, 0))
        self.learn(self.now["rate_bps"])
        return rate, used

    def share_between_queues(self, weights, snr):
        alone, queued = self.hz * np.log2(1 + snr), self.ready / self.s.period_s
        waiting = [k for k in range(self.users) if weights[k] > 0 and queued[k] > 0 and alone[k] > 0]
        in_turn, rate, rest = kind(self.s.scheduler) == "RoundRobin", np.zeros(self.users), 1.0
        waiting.sort(key=lambda k: -weights[k] * (1 if in_turn else alone[k]))
        while waiting and queued[waiting[0]] <= rest * alone[waiting[0]]:
            k = waiting.pop(0)
            rate[k], rest = queued[k], rest - queued[k] / alone[k]
        if not waiting:
            return rate, 1 - rest
        able = waiting[:1] if in_turn else [k for k in waiting if queued[k] >= rest * alone[k]]
        return rate + rest * self.hz * rates_by_pairs(weights * np.isin(range(self.users), able), snr), 1.0

    def weights(self):
        """None where the decision is taken from the run."""
        scheduler = self.s.scheduler
        if getattr(scheduler, "cap", None) in ("user", "sum") or getattr(scheduler, "adaptive", False):
            return None
        match kind(scheduler), self.finite:
            case "MaxRate", _:
                return np.ones(self.users)
            case "ProportionalFair", _:
                return 1 / self.average
            case "RoundRobin", _:
                order = self.users - (np.arange(self.users) - self.turn) % self.users
                return order if self.finite else 1.0 * (order == self.users)
            case "MaxWeight", True:
                return self.ready.copy()
            case "MaxMin", False if scheduler.solver == "exact":
                return self.lam - self.mu

    def learn(self, rate):
        scheduler, mega, share = self.s.scheduler, rate / 1e6, self.share_bps / 1e6
        if kind(scheduler) == "ProportionalFair":
            self.average = np.maximum(self.average + (rate - self.average) / scheduler.window, 1)
        elif kind(scheduler) == "RoundRobin" and rate.any():
            self.turn += 1 + max((np.flatnonzero(rate) - self.turn) % self.users)
        elif kind(scheduler) == "MaxMin":
            target = min(self.lam.sum() ** (-1 / scheduler.fairness), share)
            excess = (mega - share).sum() if scheduler.pooled else mega - share
            self.lam = np.maximum(self.lam + scheduler.step_size * (target - mega), 0)
            self.mu = np.maximum(self.mu + scheduler.step_size * excess, 0)

    def pay(self, demand_j, usable_j):
        """What is drawn. The harvest feeds the cell first."""
        battery, harvest_j = self.s.battery, MAINS_W * self.s.period_s if self.mains else self.now["harvested_j"]
        self.harvested_j += harvest_j
        if self.mains:
            return demand_j
        drawn_j = min(demand_j, usable_j + harvest_j)
        surplus_j = harvest_j - drawn_j
        stored_j = surplus_j * battery.charge_efficiency if surplus_j > 0 else surplus_j / battery.discharge_efficiency
        kept_j = self.charge * np.exp(-battery.self_discharge_per_s * self.s.period_s)
        self.charge = min(max(kept_j + stored_j, 0), battery.capacity_j)
        return drawn_j
