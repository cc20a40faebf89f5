"""What the data users got, and over which channels."""

from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxsched.engine.meters.base import Meter, Metric, Named, PeriodView, RunTotals
from jaxsched.engine.meters.kinds import LeastRate
from jaxsched.engine.state import MeanChannels, faded
from jaxsched.scenario.scenario import Scenario


def _gains(view: PeriodView) -> Array:
    """``[user, *subbands, seed]``, with the path loss."""
    inputs = view.inputs
    gains = jnp.concatenate([inputs.data_snr_per_w, inputs.voice_snr_per_w]) * view.scenario.radio.noise_floor_w
    return gains if inputs.noise_rise is None else faded(view.scenario, inputs.noise_rise, gains)


class Rates(Meter):
    metrics = (
        Metric("rate_bps", "rate", "bit/s", by_user=True),
        Metric("backhaul_excess_bps", "rate above backhaul share", "bit/s", by_user=True),
        Metric("buffer_bits", "buffer needed", "bit", smooth=False, by_user=True),
    )
    signal_labels: ClassVar = {"gain": "power gain", "rate_bps": "rate", "power_w": "data power", "codes": "codes used"}

    def count(self, view: PeriodView) -> Named:
        return {"rate_bps": view.outcome.grant.rate * view.scenario.radio.bandwidth_hz}

    def measure(self, run: RunTotals) -> Named:
        rate_bps = run.mean("rate_bps")
        return {
            "rate_bps": rate_bps,
            "backhaul_excess_bps": jnp.maximum(rate_bps - run.share_bps, 0),
            "buffer_bits": run.peak_bits + 0 * rate_bps,  # the 0 makes its derivative refused, and not 0
        }

    def signals(self, view: PeriodView) -> Named:
        radio, grant = view.scenario.radio, view.outcome.grant
        gains = _gains(view)
        return self.count(view) | {
            "gain": gains.mean(range(1, gains.ndim - 1)),
            "power_w": grant.power * view.outcome.calls.left_w,
            "codes": grant.codes * radio.resources,
        }


class BackhaulTrace(Meter):
    metrics = (Metric("backhaul_share_bps", "backhaul share of a user", "bit/s"),)
    signal_labels: ClassVar = {"backhaul_share_bps": "backhaul share of a user"}

    def applies(self, scenario: Scenario) -> bool:
        return scenario.backhaul.has_trace

    def count(self, view: PeriodView) -> Named:
        return {"share_bps": jnp.broadcast_to(view.share_bps, view.inputs.harvest_j.shape)}

    def measure(self, run: RunTotals) -> Named:
        return {"backhaul_share_bps": run.share_bps}

    def signals(self, view: PeriodView) -> Named:
        return {"backhaul_share_bps": self.count(view)["share_bps"]}


class Fairness(Meter):
    metrics = (
        Metric("min_rate_bps", "minimum rate", "bit/s", kind=LeastRate()),
        Metric("sum_rate_bps", "sum rate", "bit/s"),
        Metric("jain", "Jain's fairness index", ""),
    )

    def measure(self, run: RunTotals) -> Named:
        rate_bps = run.mean("rate_bps")
        relative = rate_bps / jax.lax.stop_gradient(jnp.maximum(rate_bps.max(0), 1e-9)) + 1e-9  # all 0 counts as fair
        return {
            "min_rate_bps": rate_bps.min(0),
            "sum_rate_bps": rate_bps.sum(0),
            "jain": relative.mean(0) ** 2 / (relative**2).mean(0),
        }


class Drops(Meter):
    metrics = (
        Metric("path_loss_db", "path loss", "dB", by_user=True),
        Metric("voice_path_loss_db", "voice path loss", "dB", by_user=True),
    )

    def applies(self, scenario: Scenario) -> bool:
        return scenario.channel.has_drops

    def measure(self, run: RunTotals) -> Named:
        data_db, voice_db = jnp.split(cast(MeanChannels, run.drops).path_loss_db, [run.scenario.channel.data_users])
        return {"path_loss_db": data_db, "voice_path_loss_db": voice_db}


class Geometry(Meter):
    metrics = (Metric("geometry_db", "geometry", "dB", by_user=True),)

    def applies(self, scenario: Scenario) -> bool:
        return scenario.channel.placement.has_neighbours

    def measure(self, run: RunTotals) -> Named:
        snr_per_w = cast(MeanChannels, run.drops).snr_per_w[: run.scenario.channel.data_users]
        return {"geometry_db": 10 * jnp.log10(run.scenario.power.max_traffic_w * snr_per_w + 1e-30)}


class Subbands(Meter):
    signal_labels: ClassVar = {"subband_gain": "power gain of each subband"}

    def applies(self, scenario: Scenario) -> bool:
        return bool(scenario.radio.subband_shape)

    def signals(self, view: PeriodView) -> Named:
        return {"subband_gain": _gains(view)}
