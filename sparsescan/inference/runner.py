"""Run chains side by side on threads, with a progress bar and a clean stop on Ctrl-C."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from sparsescan._progress import progress_bar
from sparsescan._threads import available_cores
from sparsescan.inference.base import ImageDraw, Plan, Settings, Values
from sparsescan.inference.chain import Chain, start_chain, step_chains
from sparsescan.inference.observations import observe

_ROUND_SECONDS = 1.0


class Stage(NamedTuple):
    """A stretch of a run, up to step `last`.

    The kernel tunes itself for the first `num_warmup` steps of the run, which give no images.
    `retreats` counts the times that NUTS's steps have been shortened.
    """

    num_warmup: int
    last: int
    retreats: int = 0


#: Looks at the chains at the end of a stage, and gives the next one, or None to stop.
Rule = Callable[[Stage, list[Chain]], Stage | None]


@dataclass
class Runner:
    """Advances chains in rounds of about a second, so that they always have the same length.

    A chain's draws depend on the seed and its index alone, not on the rounds or the threads.
    """

    plan: Plan
    settings: Settings
    stage: Stage
    #: Whether to keep the model's own likelihood beside the images.
    observes: bool = False

    def __post_init__(self) -> None:
        self._double_precision = jax.numpy.zeros(()).dtype == np.float64 and not self.plan.is_single
        with jax.enable_x64(self._double_precision):
            self._data = jax.device_put(self.plan.data)
        self._fixed_warmup = None if self.plan.fixed_warmup is None else self.stage.num_warmup

    def start(self, index: int) -> Chain:
        rng = np.random.default_rng([self.settings.seed, index])
        chain_key, image_key = rng.integers(2**32, size=(2, 2), dtype=np.uint32)
        start, warmup = self.plan.start(index, rng), self._fixed_warmup or 0
        with jax.enable_x64(self._double_precision):
            state = start_chain(self.plan.sampler, warmup, chain_key, start, self._data)
        return Chain(state, image_key)

    def run(
        self,
        chains: list[Chain],
        rule: Rule,
        progress: bool,
        after_round: Callable[[Stage, list[Chain]], None] = lambda *_: None,
        must_stop: Callable[[], object] = bool,
    ) -> bool:
        """Go through stages until `rule` gives none; False if `must_stop` or Ctrl-C came first."""
        first, length = chains[0].steps, 1
        bar = progress_bar(
            progress, total=self.stage.last, initial=first, desc="compiling", unit="step"
        )
        running: list[Future] = []
        with ThreadPoolExecutor(min(len(chains) + 1, available_cores())) as pool, bar:
            try:
                running.append(pool.submit(self._compile_the_rest, chains[0]))
                while self._has_more(chains, rule):
                    if must_stop():
                        return False
                    began, previous = time.perf_counter(), chains[0].steps
                    target = min(previous + length, self.stage.last)
                    for batch in _batches(chains):
                        running.append(pool.submit(self._advance, batch, target))
                        if previous == first:  # let one thread compile for all
                            running[-1].result()
                    while running:
                        running[0].result()
                        running.pop(0)
                    pace = (time.perf_counter() - began) / (target - previous)
                    length = int(np.clip(_ROUND_SECONDS / pace, 1, 4 * length))
                    after_round(self.stage, chains)
                    bar.total, is_warm = self.stage.last, target > self.stage.num_warmup
                    bar.set_description_str("sampling" if is_warm else "warm-up", False)
                    bar.update(target - previous)
            except KeyboardInterrupt:
                if must_stop():  # asked twice
                    pool.shutdown(cancel_futures=True)
                    raise
                pool.shutdown()
                target = max(chain.steps for chain in chains)
                for chain in chains:
                    self._advance([chain], target)
                return False
        return True

    def _has_more(self, chains: list[Chain], rule: Rule) -> bool:
        while chains[0].steps >= self.stage.last:
            if (stage := rule(self.stage, chains)) is None:
                return False
            self.stage = stage
        return True

    def ensure_draws(self, chains: list[Chain]) -> None:
        """Give each chain a draw, even if the run was stopped in warm-up."""
        for chain in chains:
            if not chain.moments:
                chain.forget()
                self._advance([chain], chain.steps + 1, keep_warmup=True)

    def _advance(self, batch: list[Chain], target: int, keep_warmup: bool = False) -> None:
        warmups: Any = self._fixed_warmup, self.stage.num_warmup
        memory = self.settings.memory // self.settings.num_chains
        with jax.enable_x64(self._double_precision):  # the setting is per thread
            while batch[0].steps < target:
                states = [chain.state for chain in batch]
                moves = step_chains(self.plan.sampler, *warmups, states, self._data)
                for chain, (state, record) in zip(batch, moves, strict=True):
                    if chain.steps == self.stage.num_warmup:
                        chain.forget()
                    chain.state, chain.steps, index = state, chain.steps + 1, len(chain.records)
                    chain.records.append(jax.device_get(record))
                    is_kept = chain.steps > self.stage.num_warmup or keep_warmup
                    if is_kept and index % self.plan.image_every == 0:
                        chain.add_image(self._draw(chain, index), memory)
                        if self.observes:
                            chain.add_observed(self.observe(chain, index)[0], memory // 2)

    def _compile_the_rest(self, chain: Chain) -> None:
        """On a core that would otherwise wait for the first step."""
        self._draw(chain, 0)
        with jax.enable_x64(self._double_precision):
            self.plan.prepare()

    def observe(self, chain: Chain, index: int = 0) -> tuple[Values, Values]:
        arguments = chain.image_key, index, chain.state, self._data
        return jax.device_get(observe(self.plan.sampler, *arguments))

    def _draw(self, chain: Chain, index: int) -> ImageDraw:
        with jax.enable_x64(self._double_precision):
            return self.plan.sampler.compiled_image(chain.image_key, index, chain.state, self._data)


def _batches(chains: list[Chain]) -> list[list[Chain]]:
    """A CPU's cores take a chain each. An accelerator is filled only by all of them at once."""
    return [[chain] for chain in chains] if jax.default_backend() == "cpu" else [chains]


def pilot_chains(plan: Plan, settings: Settings, indices: Iterable[int], steps: int) -> list[Chain]:
    """Short chains for an optimiser's use: `steps` of warm-up, then as many draws."""
    runner = Runner(plan, replace(settings, image_memory=1), Stage(steps, 2 * steps))
    chains = [runner.start(index) for index in indices]
    if not runner.run(chains, lambda *_: None, progress=False):
        raise KeyboardInterrupt
    return chains
