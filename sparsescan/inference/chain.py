"""One Markov chain: its compiled steps, and the bounded record of what it has drawn."""

from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from operator import itemgetter
from typing import Any, Self

import jax
import numpy as np

from sparsescan._compiling import Option, jit_for_few_calls, traced_alone, understood
from sparsescan.inference.base import ImageDraw, Record, Sampler, Values
from sparsescan.scans.base import real_value

# With room for fewer images, thinning leaves so few that R-hat passes its limit by chance.
_ENOUGH_IMAGES = 128
_WATCHED_PIXELS = 4096


@partial(jit_for_few_calls, static_argnums=(0, 1))
@traced_alone
def start_chain(
    sampler: Sampler, num_warmup: int, rng_key: jax.Array, start: Any, data: Any
) -> Any:
    start = sampler.first(rng_key, start, data)
    state = sampler.kernel(data).init(rng_key, num_warmup, start, (), {})
    # A weakly typed start would compile the step twice.
    return jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, _dtype(leaf)), state)


def _dtype(leaf: Any) -> np.dtype:
    return np.dtype(jax.numpy.asarray(leaf).dtype)


def step_chains(sampler: Sampler, *arguments: Any) -> list[tuple[Any, Record]]:
    """`_step_chains`, compiled as suits the sampler."""
    return _stepper(sampler.compiler_options)(sampler, *arguments)


@cache
def _stepper(wanted: tuple[Option, ...]) -> Any:
    options = dict(filter(understood, wanted))
    return jax.jit(_step_chains, static_argnums=(0, 1), compiler_options=options)


@traced_alone
def _step_chains(
    sampler: Sampler, fixed_warmup: int | None, num_warmup: int, states: list, data: Any
) -> list[tuple[Any, Record]]:
    """`num_warmup` is not part of the compiled code, unless the kernel needs it to be."""
    step = partial(_step, sampler, num_warmup if fixed_warmup is None else fixed_warmup, data)
    if len(states) == 1:
        return [step(states[0])]
    stacked = jax.vmap(step)(jax.tree.map(lambda *leaves: jax.numpy.stack(leaves), *states))
    return [jax.tree.map(itemgetter(index), stacked) for index in range(len(states))]


def _step(sampler: Sampler, num_warmup: int, data: Any, state: Any) -> tuple[Any, Record]:
    kernel = sampler.kernel(data)
    # numpyro kernels build their step in `init`. The compiler drops the unused state.
    kernel.init(state.rng_key, num_warmup, state.z, (), {})
    new = kernel.sample(state, (), {})
    new = jax.tree.map(lambda old, leaf: jax.lax.convert_element_type(leaf, old.dtype), state, new)
    return new, sampler.record(new, data)


@dataclass
class Moments:
    """A running mean and sum of squared deviations (Welford), in double precision."""

    count: int = 0
    mean: Any = 0.0
    squares: Any = 0.0

    def add(self, value: np.ndarray) -> None:
        value = value.astype(np.result_type(value, float))
        self.count += 1
        step = value - self.mean
        self.mean = self.mean + step / self.count
        self.squares = self.squares + (step * step.conj()).real * (1 - 1 / self.count)

    @classmethod
    def pooled(cls, parts: list[Self]) -> Self:
        count = sum(part.count for part in parts)
        mean = sum(part.count * part.mean for part in parts) / count
        squares = sum(part.squares + part.count * np.abs(part.mean - mean) ** 2 for part in parts)
        return cls(count, mean, squares)

    @property
    def sd(self) -> np.ndarray:
        """NaN after a single value, which says nothing about the spread."""
        return np.sqrt(self.squares / (self.count - 1 or np.nan))


@dataclass
class Chain:
    """A chain's state and draws, in the model's units.

    Attributes:
        steps: Steps taken, warm-up included.
        records: Hyperparameters and statistics of every draw, or of every warm-up step.
        moments: Of "image", of "image_mean" if the sampler gives one, and of its maps.
        images: The kept image draws, by draw number.
        stride: One image draw in this many is kept.
        watched: Where memory holds few images, a fixed sample of the pixels at every image draw.
        best_maps: The maps of the image draw with the highest log density, `best_lp`.
        observed: For a likelihood of the model's own, what `observe` gave, by draw number.
        observed_stride: One image draw in this many has that.
    """

    state: Any
    image_key: np.ndarray
    steps: int = 0
    records: list[Record] = field(default_factory=list)
    moments: dict[str, Moments] = field(default_factory=dict)
    images: dict[int, np.ndarray] = field(default_factory=dict)
    stride: int = 1
    watched: list[np.ndarray] = field(default_factory=list)
    failed_solves: int = 0
    best_lp: float = -np.inf
    best_maps: dict[str, np.ndarray] = field(default_factory=dict)
    observed: dict[int, Values] = field(default_factory=dict)
    observed_stride: int = 1

    def forget(self) -> None:
        """Count all the steps so far as warm-up."""
        vars(self).update(vars(Chain(self.state, self.image_key, self.steps)))

    def add_image(self, draw: ImageDraw, memory: int) -> None:
        """Count the latest record's image in the moments, and keep it if `memory` allows."""
        image = np.asarray(draw.image)
        maps = {name: np.asarray(value) for name, value in draw.maps.items()}
        values = {"image": image, **maps}
        if draw.mean is not None:
            values["image_mean"] = np.asarray(draw.mean)
        for name, value in values.items():
            self.moments.setdefault(name, Moments()).add(value)
        self.failed_solves += not draw.solved
        lp = float(self.records[-1].stats["lp"])
        if lp > self.best_lp or not self.best_maps:
            self.best_lp, self.best_maps = lp, maps
        single = np.dtype(np.complex64 if np.iscomplexobj(image) else np.float32)
        room = max(1, memory // (image.size * single.itemsize))
        if room < _ENOUGH_IMAGES:
            self.watched.append(watched_pixels(image))
        self.stride = self._keep(self.images, image.astype(single), self.stride, room)

    def add_observed(self, values: Values, memory: int) -> None:
        """Keep these beside the latest image draw, if `memory` allows."""
        room = max(1, memory // sum(value.nbytes for value in values.values()))
        self.observed_stride = self._keep(self.observed, values, self.observed_stride, room)

    def _keep(self, kept: dict[int, Any], value: Any, stride: int, room: int) -> int:
        """Gives the next stride. Halving keeps draws evenly spaced however long the run is."""
        if (self.moments["image"].count - 1) % stride == 0:
            kept[len(self.records) - 1] = value
        if len(kept) <= room:
            return stride
        for number in list(kept)[1::2]:
            del kept[number]
        return 2 * stride


def watched_pixels(image: np.ndarray) -> np.ndarray:
    return real_value(image.ravel()[_watched_places(image.size)]).astype(np.float32)


@lru_cache(maxsize=4)
def _watched_places(size: int) -> np.ndarray:
    # At random, since a regular pattern could fall in step with the mask.
    return np.random.default_rng(0).choice(size, min(size, _WATCHED_PIXELS), replace=False)


def parameter_means(chains: list[Chain]) -> Values:
    records = [record for chain in chains for record in chain.records]
    names = records[0].parameters
    return {
        name: np.mean([r.parameters[name] for r in records], axis=0, dtype=float) for name in names
    }
