"""What our speed is compared with. Each function returns a callable and the path-steps that it does."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np

import gpu_wismc as wm
from gpu_wismc.backends.cpu.layout import aligned
from gpu_wismc.backends.cpu.lockstep import GROUP
from gpu_wismc.backends.cpu.random import AcrossPaths, round_keys
from gpu_wismc.backends.cpu.staging import Array, Value, constant, host_target, kernel, loop

Contender = tuple[Callable[[], Any], float]


def repeated(contender: Contender, times: int) -> Contender:
    """Several small calls, whose memory stays warm.

    One large call can spend half its time on the first touch of its pages, on virtual machines above all.
    That would flatter us, since quantecon needs 16 bytes a step.
    """

    def run() -> None:
        for _ in range(times):
            contender[0]()

    return run, contender[1] * times


def quantecon_chain(states: np.ndarray, n_paths: int, n_steps: int) -> Contender:
    """The Markov chain of the same states: a simpler model, with no sojourns and no index."""
    import quantecon

    counts = np.zeros((states.max() + 1,) * 2)
    np.add.at(counts, (states[:-1], states[1:]), 1)
    chain = quantecon.MarkovChain(counts / counts.sum(axis=1, keepdims=True))
    return lambda: chain.simulate_indices(
        n_steps, num_reps=n_paths, random_state=np.random.default_rng(1)
    ), n_paths * n_steps


@kernel
def _words(keys: Array, n_steps: Value, out: Array) -> None:
    generator = AcrossPaths(keys, 0, constant(0), out.shape[1], GROUP)
    for step in loop(0, n_steps, 4):
        generator.fill(out, GROUP, out.shape[1], step)


def philox_alone(n_steps: int) -> Contender:
    """Our own generator, making the words of 64 paths in the first-level cache and doing nothing with them."""
    out, words = aligned((4, GROUP), np.uint32), _words(host_target().vector_bytes)
    return lambda: words(round_keys(1), n_steps, out), GROUP * n_steps


def on_two_threads(first: Contender, second: Contender) -> Contender:
    def run() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda contender: contender[0](), (first, second)))

    return run, first[1] + second[1]


@numba.njit
def _paper_path(
    p: np.ndarray, g: np.ndarray, values: np.ndarray, edges: np.ndarray, lam: float, out: np.ndarray
) -> None:
    state, index, step = values.size // 2, edges[0], 0
    while step < out.size:
        index_bin = np.searchsorted(edges, index, side="right")
        following, sojourn, u, v = 0, 1, np.random.random(), np.random.random()  # noqa: NPY002 - Numba's own
        while following < values.size - 1 and u >= p[state, index_bin, following]:
            following += 1
        while sojourn < g.shape[3] - 1 and v >= g[state, index_bin, following, sojourn]:
            sojourn += 1
        for _ in range(min(sojourn, out.size - step)):
            out[step] = values[state]
            index = lam * index + (1 - lam) * values[state] ** 2
            step += 1
        state = following


@numba.njit
def _scan_passages(prices: np.ndarray, rho: float, longest: int) -> np.ndarray:
    """From the end backwards, a monotone stack holds the running highs after each start. It is searched by halving."""
    counts, highs, times = np.zeros(longest + 1), np.empty(prices.size), np.empty(prices.size, np.int64)
    depth = 0
    for start in range(prices.size - 1, -1, -1):
        if start < prices.size - longest:
            goal, low, high = prices[start] * rho, 0, depth
            while low < high:  # the highs fall towards the top of the stack, where the nearest are
                middle = (low + high) // 2
                if highs[middle] >= goal:
                    low = middle + 1
                else:
                    high = middle
            if low and times[low - 1] - start <= longest:
                counts[times[low - 1] - start] += 1
        while depth and highs[depth - 1] <= prices[start]:
            depth -= 1
        highs[depth], times[depth] = prices[start], start
        depth += 1
    return np.cumsum(counts) / (prices.size - longest)


def paper_loop(model: wm.Model, n_paths: int, n_steps: int, longest: int) -> Contender:
    """The paper's five steps in Numba, a path at a time, with the ACF by BLAS and a monotone stack for passages."""
    tables = (
        np.cumsum(model.transition_probs, axis=2),
        model.conditional_sojourn_cdf(),
        model.state_values,
        model.index_edges,
    )

    def run() -> list[Any]:
        returns, curves = np.empty(n_steps), []
        for _ in range(n_paths):
            _paper_path(*tables, model.lam, returns)
            x = returns**2 - np.mean(returns**2)
            acf = np.array([x[lag:] @ x[: n_steps - lag] for lag in range(101)])
            curves.append((acf[1:] / acf[0], _scan_passages(np.cumprod(np.append(1, 1 + returns)), 1.005, longest)))
        return curves

    return run, n_paths * n_steps


def arch_forecast(returns: np.ndarray, n_paths: int, horizon: int) -> Contender:
    """GARCH(1,1)'s simulation forecast."""
    from arch import arch_model

    fitted = arch_model(returns[-20_000:] / returns.std(), mean="Zero").fit(disp="off")
    return lambda: fitted.forecast(horizon=horizon, method="simulation", simulations=n_paths), n_paths * horizon
