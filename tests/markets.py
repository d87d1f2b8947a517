"""Invented markets with a known time-of-day scale and known nights."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import gpu_wismc as wm
from gpu_wismc.support.synthetic import synthetic_returns

NIGHT = 12.0


def planted_scale(minutes):
    """By minutes since the opening: a fast decay, a slow rise, and a spike for news."""
    return (0.6 + 2.5 * np.exp(-minutes / 15) + 0.4 * np.minimum(minutes / 390, 1) ** 4) * np.where(
        minutes == 200, 3, 1
    )


def market(n_days, hours=(("09:30", "16:00"),), step=1, start="2024-01-02", weekends=False, zone=None, seed=0):
    """Prices, and the scale of the move to each. Only the first session of a day follows a night."""
    days = (pd.date_range if weekends else pd.bdate_range)(start, periods=n_days)
    spans = [(pd.Timedelta(f"{a}:00"), pd.Timedelta(f"{b}:00")) for a, b in hours]
    offsets = np.concatenate([pd.timedelta_range(a, b, freq=f"{step}min")[:-1] for a, b in spans])
    times = pd.DatetimeIndex((days.to_numpy()[:, None] + offsets).ravel(), name="time")
    minutes = (offsets - offsets[0]) / np.timedelta64(1, "m")
    scales = np.tile(np.where((minutes == 0) & (not weekends), NIGHT, planted_scale(minutes)), n_days)
    prices = 100 * np.cumprod(1 + scales * synthetic_returns(times.size, seed))
    times = times.tz_localize(zone) if zone else times
    return pd.Series(prices, times, name="close"), pd.Series(scales, times)


def independent_market(levels, steps_per_day=39, seed=0):
    """Returns, nights included, that are independent given each day's level of volatility."""
    days = pd.bdate_range("2022-01-03 09:30", periods=len(levels), normalize=False).to_numpy()
    times = pd.DatetimeIndex((days[:, None] + np.arange(steps_per_day) * np.timedelta64(10, "m")).ravel())
    scales = np.outer(levels, np.r_[4, np.linspace(1.5, 0.8, steps_per_day - 1)]).ravel()
    moves = 1e-3 * scales * np.random.default_rng(seed).standard_t(8, times.size)
    return wm.to_returns(pd.Series(100 * np.cumprod(1 + moves), times), overnight=True)


def wandering_levels(n_days, seed=0):
    """Volatility that lasts for weeks."""
    return np.exp(lfilter([0.1], [1, -0.97], np.random.default_rng(seed).standard_normal(n_days)))


def related_prices(n_days, betas=(1.0, 1.4, 0.5), step=30, seed=0, levels=None, start="2021-01-04"):
    """Stocks that share a market and its volatility, by the half hour or, without a step, by the day."""
    generator, per_day = np.random.default_rng(seed), 390 // step if step else 1
    levels = wandering_levels(n_days, seed) if levels is None else levels
    days = pd.bdate_range(f"{start} 09:30" if step else start, periods=n_days, normalize=False).to_numpy()
    times = pd.DatetimeIndex((days[:, None] + np.arange(per_day) * np.timedelta64(step or 0, "m")).ravel(), name="time")
    scales = np.outer(levels, np.r_[2.5, np.linspace(1.3, 0.8, per_day - 1)]).ravel() * 3e-3 / np.sqrt(per_day)
    shared, *own = generator.standard_t(7, (len(betas) + 1, times.size))
    moves = scales[:, None] * (np.outer(shared, betas) + 0.8 * np.transpose(own))
    names = [chr(ord("A") + number) for number in range(len(betas))]
    return pd.DataFrame(50 * np.arange(1, len(betas) + 1) * np.cumprod(1 + moves, axis=0), times, names)


KERNEL_VALUES, KERNEL_EDGES, KERNEL_LAM = np.array([-1e-3, 0, 1e-3]), np.array([3e-7, 5e-7]), 0.9


def invented_kernel(by_index=1.0, by_age=1.0, longest=12):
    """Three states and three bins. A high index, and a young sojourn, make the middle state quicker to leave.

    With `by_age` at 0 the sojourns are geometric, but for the cut at the longest.
    """
    state, index_bin, age = np.ogrid[:3, :3, 1 : longest + 1]
    leaving = np.where(state == 1, 0.36 + 0.12 * by_index * (index_bin - 1), 0.6 - 0.06 * by_index * (index_bin - 1))
    leaving = np.where(age == longest, 1, leaving * (1 + 0.25 * by_age * (age == 1)))
    moves = np.array([[0, 0.75, 0.25], [0.5, 0, 0.5], [0.25, 0.75, 0]])
    ended = np.concatenate([np.zeros((3, 3, 1)), 1 - np.cumprod(1 - leaving, axis=-1)], axis=-1)
    return moves[:, None, :, None] * ended[:, :, None, :]


def kernel_model(kernel, lam=KERNEL_LAM, **keywords):
    return wm.Model.from_kernel(kernel, KERNEL_VALUES, KERNEL_EDGES, lam, **keywords)
