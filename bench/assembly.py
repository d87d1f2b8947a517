"""The assembly of a CPU kernel for AVX-512, AVX2 or NEON, whatever this machine has. It measures no speed.

python -m bench.assembly avx512 advance_lockstep [--drawn]
"""

from __future__ import annotations

import argparse

import gpu_wismc as wm
from gpu_wismc.support.synthetic import synthetic_returns
from tests import cross


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("processor", choices=cross.PROCESSORS)
    arguments.add_argument("kernel")
    arguments.add_argument("--drawn", action="store_true", help="for a 9 x 16 model with drawn returns")
    options = arguments.parse_args()
    returns = synthetic_returns(10_000)
    model = wm.fit(returns, 0.95, 9, 16, emission="empirical") if options.drawn else wm.fit(returns, 0.95)
    calls = cross.kernels_of(model)
    if options.kernel not in calls:
        arguments.error(f"this model's kernels are {', '.join(calls)}")
    print(cross.assembly(*calls[options.kernel], cross.PROCESSORS[options.processor]))


if __name__ == "__main__":
    main()
