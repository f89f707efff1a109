"""When warm-up and sampling end: one rule, which reads the chains as the verdict will."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from sparsescan.diagnostics.convergence import convergence_maps
from sparsescan.diagnostics.scalars import summarise
from sparsescan.diagnostics.verdict import ALLOWED_SHARE, ESS_LIMIT, R_HAT_LIMIT, disputes
from sparsescan.inference.base import Plan, Settings
from sparsescan.inference.chain import Chain, watched_pixels
from sparsescan.inference.kernels.nuts import with_shorter_steps
from sparsescan.inference.runner import Stage
from sparsescan.results.tree import SAMPLE_DIMS

FEWEST_DRAWS, MOST_DRAWS = 100, 3000
# The chains have met when R-hat over the later half of warm-up is below this. That takes about four
# autocorrelation times, which is enough to forget the start.
_MET = 1.35
# Warm-up doubles, up to these multiples of the kernel's least: the first if the chains are so far
# apart that no run under the cap could pass.
_HOPELESS_WARMUP, _LONGEST_WARMUP = 4, 16
# Stopping as soon as a noisy figure passes would favour lucky runs, so each must pass by this much.
_MARGIN = 1.25
_SHORTER, _MOST_RETREATS = 0.7, 3
_FEWEST_BETWEEN_LOOKS = 25


@dataclass(frozen=True)
class StoppingRule:
    """Lengths that `settings` give are kept. The others follow from the chains."""

    plan: Plan
    settings: Settings

    @property
    def _warmup(self) -> int | None:
        given = self.settings.num_warmup
        return self.plan.fixed_warmup if given is None else given

    def first(self) -> Stage:
        if self._warmup is None:
            return Stage(self.plan.least_warmup, self.plan.least_warmup)
        return Stage(self._warmup, self._warmup + (self.settings.num_samples or 0))

    def __call__(self, stage: Stage, chains: list[Chain]) -> Stage | None:
        if stage.last == stage.num_warmup:
            if self._warmup is None and self._needs_more_warmup(chains):
                return Stage(2 * stage.last, 2 * stage.last)
            return stage._replace(
                last=stage.last + (self.settings.num_samples or _FEWEST_BETWEEN_LOOKS)
            )
        if self.settings.num_samples:
            return None
        stats = [record.stats for chain in chains for record in chain.records]
        if stage.retreats < _MOST_RETREATS and any(
            s.get("diverging") and "step_size" in s for s in stats
        ):
            for chain in chains:
                chain.state = with_shorter_steps(chain.state, _SHORTER)
                chain.forget()
            return Stage(stage.num_warmup, stage.last + _FEWEST_BETWEEN_LOOKS, stage.retreats + 1)
        count = len(chains[0].records)
        if count >= MOST_DRAWS or (count >= FEWEST_DRAWS and _is_settled(chains)):
            return None
        more = max(_FEWEST_BETWEEN_LOOKS, count // 8)
        return stage._replace(last=stage.last + min(more, MOST_DRAWS - count))

    def _needs_more_warmup(self, chains: list[Chain]) -> bool:
        steps = chains[0].steps
        r_hat = max(_figures(one[:, steps // 2 :])[0] for one in _draws(chains) if one.ndim == 2)
        most = _HOPELESS_WARMUP if _is_hopeless(r_hat, FEWEST_DRAWS) else _LONGEST_WARMUP
        return bool(r_hat > _MET and steps < most * self.plan.least_warmup)


def _draws(chains: list[Chain]) -> list[np.ndarray]:
    rows = [[[r.stats["lp"], *r.parameters.values()] for r in chain.records] for chain in chains]
    return [np.array([[draw[i] for draw in one] for one in rows]) for i in range(len(rows[0][0]))]


def _figures(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the smaller ESS of (chain, draw, ...) values. One chain is set against itself."""
    if len(draws) == 1:
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1, *draws.shape[2:])
    maps = convergence_maps(draws)
    return np.nan_to_num(maps["r_hat"], nan=1.0, posinf=1e3), np.minimum(
        maps["ess_bulk"], maps["ess_tail"]
    )


def _is_hopeless(r_hat: np.ndarray, count: int) -> bool:
    """R-hat² − 1 falls in inverse proportion to the length of the chains."""
    return bool((r_hat**2 - 1) * count > (R_HAT_LIMIT**2 - 1) * MOST_DRAWS)


def _is_settled(chains: list[Chain]) -> bool:
    """Whether the verdict's checks pass, or will not within the cap."""
    draws, count = _draws(chains), len(chains[0].records)
    if not np.isfinite(draws[0]).all():
        return True
    scalars = [one for one in draws if one.ndim == 2 and np.ptp(one * 1.0)]
    r_hats, sizes = np.array([(1, np.inf), *map(_figures, scalars)]).T
    if _is_hopeless(r_hats.max(), count):
        return True
    if r_hats.max() > 1 + (R_HAT_LIMIT - 1) / _MARGIN or sizes.min() < _MARGIN * ESS_LIMIT:
        return False
    # The verdict reads ArviZ's table, which is slower, and whose tails are other quantiles.
    named = xr.Dataset({f"x{place}": (SAMPLE_DIMS, 1.0 * one) for place, one in enumerate(scalars)})
    if scalars and summarise(named)["ess_tail"].min() < ESS_LIMIT:
        return False
    pixels = [c.watched or [watched_pixels(image) for image in c.images.values()] for c in chains]
    for name, last in chains[0].best_maps.items():
        if last.dtype == bool and disputes(np.array([c.moments[name].mean for c in chains]))[1]:
            return False
    # The pixels are a sample, and so need a wider margin.
    shares = [
        (np.array(pixels), ALLOWED_SHARE / 2),
        *((one, ALLOWED_SHARE) for one in draws if one.ndim > 2),
    ]
    return all(np.mean(_figures(one)[0] > R_HAT_LIMIT) <= share for one, share in shares)
