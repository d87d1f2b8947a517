"""Slow, literal versions of what the package computes quickly. They share no code with it."""

import itertools
import math

import numpy as np
from randomgen import Philox


def sojourns(states):
    """(state, first step, length) of each run. The last is censored."""
    runs, step = [], 0
    for state, group in itertools.groupby(states.tolist()):
        length = len(list(group))
        runs.append((state, step, length))
        step += length
    return runs


def index_at_jump(runs, n, values, lam, memory=None):
    """The paper's double sum U_n, over the last `memory` sojourns."""
    now, top, bottom = runs[n][1], 0.0, 0.0
    for k in range(n if memory is None else min(n, memory)):
        state, first, length = runs[n - 1 - k]
        for a in range(first, first + length):
            top += lam ** (now - a) * values[state] ** 2
            bottom += lam ** (now - a)
    return top / bottom


def acf(x, max_lag):
    m = x.mean()
    return np.array([np.sum((x[:-k] - m) * (x[k:] - m)) for k in range(1, max_lag + 1)]) / np.sum((x - m) ** 2)


def fpt(returns, rho, horizons):
    prices, longest = np.append(1.0, np.cumprod(1 + returns)), max(horizons)
    times = []
    for t in range(len(returns) - longest + 1):
        ratios = prices[t + 1 : t + longest + 1] / prices[t]
        passed = np.flatnonzero(ratios >= rho - 1e-12 if rho > 1 else ratios <= rho + 1e-12)
        times.append(passed[0] + 1 if passed.size else math.inf)
    return np.array([np.mean(np.array(times) <= h) for h in horizons])


def word(seed, stream, path, step):
    """The random word of a step, from an independent Philox, which increments its counter first."""
    counter = (step // 4) % 2**32 + (stream << 32) + (path << 64)
    return int(Philox(key=seed, counter=(counter - 1) % 2**128, number=4, width=32).random_raw(4)[step % 4])


def paper_path(model, state, index, n_steps, seed, path):
    """The paper's algorithm, a jump at a time, inverting the public kernel Q with the documented words."""
    mass = np.diff(model.kernel(), axis=-1)
    squares, states = model.state_values**2, []
    while len(states) < n_steps:
        cell = mass[state, np.sum(index >= model.index_edges)]
        outcome = np.searchsorted(np.cumsum(cell), (word(seed, 0, path, len(states)) + 0.5) / 2**32)
        following, length = divmod(int(outcome), cell.shape[1])
        for _ in range(length + 1):
            states.append(state)
            index = model.lam * index + (1 - model.lam) * squares[state]
        state = following
    return np.array(states[:n_steps])


def extreme_rank_lengths(curves):
    """For each curve, how many are at least as extreme, straight from the definition."""
    profiles = []
    for curve in curves:
        ties = (curves == curve).sum(axis=0)
        from_below, from_above = (curves < curve).sum(axis=0), (curves > curve).sum(axis=0)
        profiles.append(sorted(np.minimum(from_below, from_above) + (ties + 1) / 2))
    return np.array([sum(other <= profile for other in profiles) for profile in profiles])


def daily_levels(days, factor, start, feedback=1.0):
    """The factor's level on each day after the first. A day is its adjusted intraday returns, and its move."""
    rule, (fast, medium, slow, trend), levels = factor.rule, start, []
    for adjusted, move in days[:-1]:
        volatility = feedback * math.sqrt(np.mean(np.square(adjusted))) / factor.unit
        length = len(adjusted) / factor.steps_per_day
        weights = [length * (2 ** (1 / half_life) - 1) for half_life in (1, 5, 22, 3)]
        means = zip((fast, medium, slow), weights, strict=False)
        fast, medium, slow = ((mean + weight * volatility) / (1 + weight) for mean, weight in means)
        surprise = feedback * move / factor.daily_unit - rule.usual_move * volatility * len(adjusted)
        trend = (trend + surprise) / (1 + weights[3])
        levels.append(1 - sum(rule.weights) + np.dot(rule.weights, [fast, medium, slow]) + rule.leverage * trend)
    return np.array(levels)


def step_levels(days, daily_levels, factor):
    """The factor's level at each step. A day is its returns over their seasonal scales, with the night first."""
    rule, gains, means, levels = factor.rule, factor.gains, np.ones(2), []
    weights = np.array([rule.faster_weight, rule.fastest_weight])
    for day, slow in zip(days, daily_levels, strict=True):
        means = slow + rule.carry * (means - slow)
        for step, adjusted in enumerate(day):
            levels.append(slow + weights @ (means - slow))
            size = gains.feedback_scale * abs(adjusted) / (factor.unit * gains.mean_size)
            means += np.array([gains.faster, gains.fastest] if step else gains.night) * (size - means)
    return np.array(levels)
