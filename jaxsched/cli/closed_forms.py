"""For `jaxsched check`: fading, OFDMA, queues and sleep, each against a closed form.

Two short runs serve all four. The formulas use only the constants in this file, and nothing of the model's code.
"""

import functools

import numpy as np
from scipy.special import j0

from jaxsched.model.fading import Jakes
from jaxsched.model.sleep import Sleep
from jaxsched.model.traffic import Files
from jaxsched.radio.ofdma.radio import Ofdma
from jaxsched.radio.ofdma.rates import RateCurve, RateTable
from jaxsched.results.result import Result
from jaxsched.runner.simulate import simulate
from jaxsched.scenario.presets import rural_macro
from jaxsched.scenario.scenario import Scenario

_PERIOD_S = 1e-3
_BLOCKS = 50
_ELEMENTS_PER_S = _BLOCKS * 144 / _PERIOD_S
_NOISE_DBM = -174 + 10 * np.log10(_BLOCKS * 180e3)
_POWER_DBM = 40.0
_MEAN_SNR_DB = 8.0

_USERS = 3
_SPEED_M_S = 4.0
_CARRIER_HZ = 3e9
_LAGS = np.arange(1, 30)
_THRESHOLDS_DB = np.arange(-4.0, 20, 2)
_BITS = np.linspace(0.3, 5.8, len(_THRESHOLDS_DB))

_FILES_PER_S = 8.0
_SERVICE_S = 0.05
_TIMER_S = 0.05
_WAKE_S = 0.02


def _cell(users: int, rates: RateCurve | RateTable) -> Scenario:
    """An LTE cell on the grid, whose users all have the same mean SNR. Each subband goes to the best of them."""
    path_loss_db = _POWER_DBM - _NOISE_DBM - _MEAN_SNR_DB
    return rural_macro().set(
        {
            "period_s": _PERIOD_S,
            "radio": Ofdma(_BLOCKS, subbands=2, noise_figure_db=0, block_error=0, rates=rates),
            "channel": {"data_path_loss_db": [path_loss_db] * users, "placement": "Listed", "fading": "NoFading"},
            "power.max_traffic_w": f"{_POWER_DBM} dBm",
            "harvest": "Grid",
            "scheduler": "MaxRate",
        }
    )


class Trials:
    """Each method gives the relative error of one part on the default device."""

    @functools.cached_property
    def _fading_run(self) -> Result:
        cell = _cell(_USERS, RateTable(_THRESHOLDS_DB, _BITS))
        cell = cell.set({"channel.fading": Jakes(_SPEED_M_S, _CARRIER_HZ)})
        return simulate(cell, 64, 2000, record="subband_gain", progress=False)

    @functools.cached_property
    def _queue_run(self) -> Result:
        rate_bps = _ELEMENTS_PER_S * np.log2(1 + 10 ** (_MEAN_SNR_DB / 10))
        cell = _cell(1, RateCurve(gap_db=0, efficiency=1))
        cell = cell.set({"traffic": Files(_FILES_PER_S, rate_bps * _SERVICE_S)})
        cell = cell.set({"sleep": Sleep(power_w=1, after_s=_TIMER_S, wake_s=_WAKE_S)})
        return simulate(cell, 256, 11_000, warmup=1000, progress=False)

    def jakes(self) -> float:
        """The power has its mean, and its autocovariance is J0² of the Doppler phase (Clarke 1968)."""
        mean_gain = 10 ** ((_NOISE_DBM + _MEAN_SNR_DB - _POWER_DBM) / 10)
        excess = self._fading_run.trace["subband_gain"] / mean_gain - 1
        found = [np.mean(excess[:, lag:] * excess[:, :-lag]) for lag in _LAGS]
        doppler_hz = _SPEED_M_S * _CARRIER_HZ / 3e8
        expected = j0(2 * np.pi * doppler_hz * _PERIOD_S * _LAGS) ** 2
        return float(np.abs([excess.mean(), *(found - expected)]).max())

    def ofdma(self) -> float:
        """A subband carries each step of the table if the best of the users' Rayleigh channels reaches it."""
        one_misses = 1 - np.exp(-(10 ** ((_THRESHOLDS_DB - _MEAN_SNR_DB) / 10)))
        mean_bits = np.diff(_BITS, prepend=0) @ (1 - one_misses**_USERS)
        return _off_by(self._fading_run.sum_rate_bps.mean(), _ELEMENTS_PER_S * mean_bits)

    def queues(self) -> float:
        """The time of a file in an M/D/1 queue whose server sleeps after a timer, and takes time to wake."""
        load, sleeps, first_files = _cycle()
        queueing_s = load * _SERVICE_S / (2 * (1 - load))
        waking_s = sleeps * (2 * _WAKE_S + _FILES_PER_S * _WAKE_S**2) / (2 * first_files)
        return _off_by(self._queue_run.estimate("file_time_s").mean[0], _SERVICE_S + queueing_s + waking_s)

    def sleep(self) -> float:
        """That server's share of time asleep or waking, and its wake-ups."""
        load, sleeps, first_files = _cycle()
        wake_ups_per_s = _FILES_PER_S * (1 - load) * sleeps / first_files
        asleep = wake_ups_per_s * (1 / _FILES_PER_S + _WAKE_S)
        run = self._queue_run
        return float(np.max([_off_by(run.asleep.mean(), asleep), _off_by(run.wake_ups_per_s.mean(), wake_ups_per_s)]))


def _cycle() -> tuple[float, float, float]:
    """The load, the chance that an idle spell outlasts the timer, and the files that start the next busy spell."""
    sleeps = np.exp(-_FILES_PER_S * _TIMER_S)
    return _FILES_PER_S * _SERVICE_S, sleeps, 1 + sleeps * _FILES_PER_S * _WAKE_S


def _off_by(found: float, expected: float) -> float:
    return float(abs(found / expected - 1))
