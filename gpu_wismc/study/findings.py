"""What a study is asked to do."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

from ..errors import InputError
from ..stats.fpt import FPT
from ..support import checks, limits


@dataclasses.dataclass(frozen=True)
class StudySettings:
    seed: int
    n_paths: int
    n_steps: int | None
    """None for the length of the data."""
    rhos: tuple[float, ...]
    max_lag: int | None
    level: float
    sweep: bool
    resample: bool | int
    fitting: dict[str, Any]
    """Keywords for `fit`."""

    @classmethod
    def checked(
        cls,
        *,
        seed: int,
        n_paths: Any,
        n_steps: Any,
        rho: Any,
        max_lag: Any,
        level: Any,
        sweep: Any,
        resample: Any,
        fitting: dict[str, Any],
    ) -> StudySettings:
        rhos: list[Any] = list(rho) if isinstance(rho, Iterable) and not isinstance(rho, str) else [rho]
        if not rhos:
            raise InputError("rho is empty; give at least one price ratio, such as 1.005.")
        return cls(
            seed=seed,
            n_paths=checks.whole("n_paths", n_paths, 1, limits.MAX_PATHS),
            n_steps=None if n_steps is None else checks.whole("n_steps", n_steps, 1, limits.MAX_STEPS),
            rhos=tuple(dict.fromkeys(FPT(each).rho for each in rhos)),
            max_lag=None if max_lag is None else checks.whole("max_lag", max_lag, 1, limits.MAX_LAG),
            level=checks.level(level),
            sweep=bool(sweep),
            resample=resample,
            fitting=fitting,
        )

    def keywords(self) -> dict[str, Any]:
        """For the call of `study` that has these settings."""
        own = {name: value for name, value in vars(self).items() if name not in ("rhos", "fitting")}
        return {**own, "rho": list(self.rhos), **self.fitting}
