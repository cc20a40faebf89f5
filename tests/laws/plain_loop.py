"""One seed of the manual's model as a plain float64 loop. It shares no code with the package.

It is fed a run's recorded draws. Where the manual gives a scheduler or a policy in full, the loop decides for itself.
Otherwise it takes that one decision from the run, and works out all that follows from it.
"""

import collections

import numpy as np
from conftest import reference

from benchmarks.reference import rates_by_pairs
from laws.plain_sleep import AWAKE, PlainSleep

MAINS_W = 1e12
CQI = reference("radio")["cqi_64qam"]
DUST = 1e-4
"""Of a queue's bits, the share that counts as rounding."""


def kind(part):
    return type(part).__name__


def capacity_bps(scenario, period):
    link = scenario.backhaul
    if link.step_s is None:
        return link.capacity_bps + 0 * period
    return link.capacity_bps[np.int64((period + 0.5) * scenario.period_s / link.step_s) % len(link.capacity_bps)]


def data_capacity_bps(scenario, period):
    return np.maximum(capacity_bps(scenario, period) - scenario.backhaul.voice_bps, 0) / scenario.backhaul.overhead


class PlainLoop:
    def __init__(self, scenario, seen):
        """``seen`` has one seed's traces. Its gains are divided by the rise of the noise that neighbours cause."""
        s = self.s = scenario
        self.seen, self.users = seen, s.channel.data_users
        self.mains, self.finite = kind(s.harvest) == "Grid", kind(s.traffic) != "FullBuffer"
        self.idle_w = s.power.circuit_w + s.power.amplifier_slope * s.power.pilot_w + s.power.other_w
        self.charge = s.battery.capacity_j * (1 if self.mains else s.battery.initial)
        self.sleep = PlainSleep(s, self.idle_w - s.power.other_w) if len(s.sleep.power_w) else None
        self.tripped, self.harvested_j, self.turn = False, 0.0, 0
        self.behind, self.ready = np.zeros(self.users), np.zeros(self.users)
        self.latency = round((s.backhaul.latency_s or 0) / s.period_s)
        self.lam, self.mu, self.average = np.ones(self.users), np.zeros(self.users), np.full(self.users, 1e3)

    @property
    def hz(self):
        return self.s.radio.chip_rate_hz * self.s.radio.codes / self.s.radio.spreading_factor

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
        self.share_bps = data_capacity_bps(s, self.t) / self.users
        on = not self.is_off()
        self.tripped &= self.charge < (s.battery.reconnect or 0) * s.battery.capacity_j
        powered = on and not self.tripped
        queues = self.arrive(powered) if self.finite else {}

        usable_j = max(self.charge - s.battery.floor * s.battery.capacity_j, 0) * s.battery.discharge_efficiency
        available_w = powered * (MAINS_W if self.mains else usable_j / s.period_s)
        rest = self.sleep.plan(*self.work()) if self.sleep else AWAKE
        available_w = available_w if self.mains else max(available_w - rest.wake_j / s.period_s, 0)
        up, traffic_w, served = self.budget(available_w)
        traffic_w, served = (0.0, []) if rest.level else (traffic_w, served)
        voice_w = min(self.needs(served, traffic_w), traffic_w)
        rate, used = self.send(traffic_w - voice_w, traffic_w)

        unused_w = self.saved_w((traffic_w - voice_w) * (1 - used), served)
        running_w = self.idle_w + s.power.amplifier_slope * (traffic_w - unused_w)
        running_w = (rest.cell_w + s.power.other_w if rest.level else running_w) + rest.wake_j / s.period_s
        drawn_j = self.pay(s.period_s * powered * (running_w if up else s.power.sleep_w + s.power.other_w), usable_j)
        if self.sleep and up:
            self.sleep.follow(rest, *self.work())
        if on and s.battery.reconnect is not None:
            self.tripped = not up
        signals = {"up": up, "voice_served": len(served), "rate_bps": rate, "drawn_j": drawn_j, "battery_j": before_j}
        return signals | queues | ({"sleep_level": up * rest.level} if self.sleep else {})

    def work(self):
        """The bits at the site, and the calls."""
        calls = self.now["talking"].sum() if "talking" in self.now else self.s.channel.voice_users
        return (self.behind + self.ready).clip(0).sum() if self.finite else np.inf, calls

    def reaches(self, gain, traffic_w):
        return True

    def saved_w(self, unused_w, calls):
        if kind(self.s.policy) != "FixedFraction" and unused_w:  # with less interference the calls need less too
            return unused_w / (1 - len(calls) * self.s.voice.sinr_target * self.s.radio.orthogonality)
        return unused_w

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
        voice = self.now.get("subband_gain", self.now["gain"])[self.users :]
        calls = list(voice[self.now.get("talking", np.ones(len(voice))) > 0])
        if capacity_bps(s, self.t) < s.backhaul.voice_bps:
            calls = []
        calls_first = kind(s.policy) not in ("FixedFraction", "ConstantPower")
        if calls_first or (self.sleep and kind(s.policy) == "ConstantPower"):
            traffic_w = min(self.now["traffic_w"], most_w)
        limit_w = most_w if calls_first or s.voice.remedy == "raise_alpha" else traffic_w
        if s.voice.remedy == "lower_sinr":
            return True, traffic_w, [gain for gain in calls if self.reaches(gain, limit_w)]
        calls.sort(key=lambda gain: self.needs([gain], limit_w))
        while self.needs(calls, limit_w) > limit_w:
            calls.pop()
        return True, max(traffic_w, self.least_w(calls, limit_w)), calls

    def least_w(self, calls, most_w):
        return self.needs(calls, 0) / (1 - len(calls) * self.s.voice.sinr_target * self.s.radio.orthogonality)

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

    def allocate(self, data_w, traffic_w):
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
        return rate, used

    def send(self, data_w, traffic_w):
        rate, used = self.allocate(data_w, traffic_w)
        # Schedulers amplify rounding from period to period, so the loop goes on from the rates that the run sent.
        if self.finite:
            left = self.ready - self.now["rate_bps"] * self.s.period_s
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


class OfdmaLoop(PlainLoop):
    def rates(self, gains, traffic_w):
        """In bit/s, with all the blocks at each gain."""
        radio, rates = self.s.radio, self.s.radio.rates
        sinr = traffic_w * gains / (10 ** ((-204 + radio.noise_figure_db) / 10) * radio.blocks * 180e3)
        if kind(rates) == "RateCurve":
            bits = np.minimum(0.9 * np.log2(1 + sinr / 10**0.1), 5.5547)
        else:
            own = kind(rates) == "RateTable"
            entries = rates.bits_per_element if own else np.array(CQI["Qm"]) * CQI["R_x1024"] / 1024
            thresholds = 10 ** (rates.sinr_db / 10) if own else 10**0.1 * (2 ** (entries / 0.9) - 1)
            bits = np.r_[0, entries][np.searchsorted(thresholds, sinr * (1 + 3e-5))]
        return radio.blocks * 144e3 * (1 - radio.block_error) * bits

    def needs(self, gains, traffic_w):
        shares = [self.s.voice.codec_bps / (self.rates(gain, traffic_w).mean() + 1e-9) for gain in gains]
        return sum(shares) * max(traffic_w, 1e-20)

    def least_w(self, calls, most_w):
        low, high = 0, most_w * bool(calls)
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (low, middle) if self.needs(calls, middle) <= middle else (middle, high)
        return high

    def reaches(self, gain, traffic_w):
        return self.rates(gain, traffic_w).any()

    def saved_w(self, unused_w, calls):
        return unused_w

    def allocate(self, data_w, traffic_w):
        weights, free = self.weights(), data_w / max(traffic_w, 1e-20)
        rates = free * self.rates(self.now["subband_gain"][: self.users], traffic_w)
        if weights is None:
            time = self.now["power_w"] / max(data_w, 1e-12)
            return np.minimum(self.now["rate_bps"], 1.01 * time * rates.max(1)), min(time.sum(), 1)
        most = self.ready / self.s.period_s if self.finite else np.full(self.users, np.inf)
        score = weights[:, None] * (rates > 0 if kind(self.s.scheduler) == "RoundRobin" else rates)
        sent, left, waiting = np.zeros(self.users), np.ones(rates.shape[1]), (weights > 0) & (most > 0)
        for _ in range(self.users):
            wins = (score * waiting[:, None] >= (1 - 1e-7) * (score * waiting[:, None]).max(0)) & waiting[:, None]
            won = wins * (score > 0) * left / np.maximum(wins.sum(0), 1)
            offered = (won * rates).mean(1)
            used = np.minimum((most - sent) / np.maximum(offered, 1e-9), 1)
            sent, left, waiting = sent + used * offered, left - used @ won, waiting & (used == 1)
        return sent, 1 - left.mean()


def plain_loop(scenario, seen):
    return (OfdmaLoop if kind(scenario.radio) == "Ofdma" else PlainLoop)(scenario, seen)
