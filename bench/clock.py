"""What the clock and the volatility factor cost: per path-step, with models of one size, on one thread.

python -m bench.clock PRICES [--session 09:30-16:00]
"""

from __future__ import annotations

import gpu_wismc as wm
from bench.common import LONG, Race, machine, markdown, parser, read_returns
from bench.speed import ONE_THREAD, reducing, simulating


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rounds", type=int, default=9)
    options = arguments.parse_args()
    plain, whole = (read_returns(options.prices, options.session, overnight) for overnight in (False, True))
    models = {
        "drawn": wm.fit(plain, 0.97, 13, 16, emission="empirical"),
        "clock": wm.fit(whole, 0.97, 13, 16, clock=True, long_memory=False),
        "factor": wm.fit(whole, 0.97, 13, 16, clock=True),
    }
    jobs = {
        "`simulate`, long paths": lambda model: simulating(model, 512, 50_000),
        "`simulate`, one path": lambda model: simulating(model, 1, 10_000_000),
        "`ensemble`, long paths": lambda model: reducing(model, 64, LONG // 2),
        "`ensemble`, 390 steps": lambda model: reducing(model, 30_000, 390, keep="summary"),
        "`forecast`, 390 steps": lambda model: (lambda: wm.forecast(model, 390, 50_000, **ONE_THREAD), 50_000 * 390),
        "`forecast`, 30 steps": lambda model: (lambda: wm.forecast(model, 30, 200_000, **ONE_THREAD), 200_000 * 30),
    }
    rows = []
    for name, job in jobs.items():
        race = Race({kind: job(model) for kind, model in models.items()}, options.rounds)
        rows.append([name, f"{race.ns('drawn'):.1f}", race.ratio("clock", "drawn"), race.ratio("factor", "clock")])
    header = ["work", "drawn returns, ns", "with the clock, times that", "with the factor, times the clock's"]
    print(machine(), markdown(header, rows), sep="\n\n")


if __name__ == "__main__":
    main()
