"""R-hat, effective sample size and Monte Carlo error for every pixel at once.

The definitions are those of Vehtari et al. (2021), and the answers are tested against ArviZ's.
Arrays inside are shaped (pixel, chain, draw).
"""

import numpy as np
import scipy.fft
import scipy.special

from sparsescan._threads import thread_map
from sparsescan.scans.base import real_value

MAP_NAMES = ("r_hat", "ess_bulk", "ess_tail", "mcse_mean")
FEWEST_DRAWS = 4
_VALUES_IN_BLOCK = 2**18


def convergence_maps(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Diagnostics of (chain, draw, ...) values, or of their magnitudes if they are complex.

    R-hat is NaN for a value that is the same in every draw, and for a single chain.
    """
    chains, length, *shape = draws.shape
    if length < FEWEST_DRAWS:
        return {name: np.full(shape, np.nan) for name in MAP_NAMES}
    flat = draws.reshape(chains, length, -1)
    width = max(1, _VALUES_IN_BLOCK // (chains * length))

    def block(start: int) -> np.ndarray:
        values = np.moveaxis(real_value(flat[..., start : start + width]), -1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return _diagnose(np.ascontiguousarray(values, float))

    maps = np.concatenate(thread_map(block, range(0, flat.shape[-1], width)), axis=1)
    return dict(zip(MAP_NAMES, maps.reshape(len(MAP_NAMES), *shape), strict=True))


def _diagnose(draws: np.ndarray) -> np.ndarray:
    halves = _split(draws)
    scores, ordered = _normal_scores(halves)
    middle = ordered.shape[1] // 2
    median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
    folded, _ = _normal_scores(np.abs(halves - median[:, None, None]))
    r_hat = np.fmax(_r_hat(scores), _r_hat(folded))
    if draws.shape[1] == 1:
        r_hat[:] = np.nan
    if draws.shape[2] % 2:  # the split left out each chain's middle draw
        ordered = np.sort(draws.reshape(len(draws), -1), axis=1)
    tails = [_ess(halves <= _quantile(ordered, share)[:, None, None]) for share in (0.05, 0.95)]
    sd = draws.std(axis=(1, 2), ddof=1)
    standard = (halves - median[:, None, None]) / np.where(sd > 0, sd, 1)[:, None, None]
    return np.stack([r_hat, _ess(scores), np.minimum(*tails), sd / np.sqrt(_ess(standard))])


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _quantile(ordered: np.ndarray, share: float) -> np.ndarray:
    below, weight = divmod(share * (ordered.shape[1] - 1), 1)
    low, high = ordered[:, int(below)], ordered[:, int(below) + 1]
    return low + weight * (high - low)


def _normal_scores(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ranks mapped to normal quantiles, with ties at their mean rank; and the sorted values."""
    flat = draws.reshape(len(draws), -1)
    size = flat.shape[1]
    order = (np.argsort(flat, axis=1) + size * np.arange(len(flat))[:, None]).ravel()
    ordered = flat.ravel()[order].reshape(flat.shape)
    table = scipy.special.ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    ranked = np.tile(table[::2], len(flat))
    # Tied values fill a run of places, whose first and last add up to twice their mean rank.
    follows = np.zeros(flat.shape, bool)
    follows[:, 1:] = ordered[:, 1:] == ordered[:, :-1]
    tied = np.flatnonzero(follows | np.roll(follows, -1))
    firsts = np.flatnonzero(~follows.ravel()[tied])
    lengths = np.diff(firsts, append=len(tied))
    ranked[tied] = np.repeat(table[2 * (tied[firsts] % size) + lengths - 1], lengths)
    scores = np.empty(flat.size)
    scores[order] = ranked
    return scores.reshape(draws.shape), ordered


def _r_hat(draws: np.ndarray) -> np.ndarray:
    length = draws.shape[2]
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + (length - 1) / length)


def _ess(draws: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimate."""
    pixels, chains, length = draws.shape
    draws = draws.astype(np.float32)
    means = draws.mean(axis=2, keepdims=True)
    padded = scipy.fft.next_fast_len(2 * length, real=True)
    spectra = scipy.fft.rfft(draws - means, padded)
    power = (spectra.real**2 + spectra.imag**2).mean(axis=1)
    covariance = scipy.fft.irfft(power, padded)[:, :length].astype(float) / length
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / total
    correlation[:, 0] = 1

    count = max(1, (length - 1) // 2)
    evens = correlation[:, 0 : 2 * count : 2]
    pairs = evens + correlation[:, 1 : 2 * count : 2]
    ends = pairs <= 0
    ends[:, -1] = True
    last = ends.argmax(axis=1)
    kept = np.where(np.arange(count) < last[:, None], np.minimum.accumulate(pairs, axis=1), 0)
    even, pair = evens[np.arange(pixels), last], pairs[np.arange(pixels), last]
    time = 2 * kept.sum(axis=1) - 1 + np.where((even > 0) | (pair >= 0), even, 0)
    size = chains * length
    return np.where(total[:, 0] > 0, size / np.maximum(time, 1 / np.log10(size)), size)
