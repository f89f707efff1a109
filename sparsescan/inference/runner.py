"""Run chains side by side on threads, with a progress bar and a clean stop on Ctrl-C."""

import time
import warnings
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from sparsescan._threads import available_cores
from sparsescan.inference.base import ImageDraw, Plan, Settings
from sparsescan.inference.chain import Chain, draw_image, start_chain, step_chain

_ROUND_SECONDS = 1.0


def progress_bar(shown: bool, **options: Any) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets a notebook gets the text bar, which needs no warning.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm
    return tqdm(disable=not shown, **options)


@dataclass
class Runner:
    """Advances chains in rounds of about a second, so that they always have the same length.

    A chain's draws depend on the seed and its index alone, not on the rounds or the threads.
    """

    plan: Plan
    settings: Settings
    num_warmup: int

    def __post_init__(self) -> None:
        self._data = jax.device_put(self.plan.data)
        self._double_precision = jax.numpy.zeros(()).dtype == np.float64

    def start(self, index: int) -> Chain:
        rng = np.random.default_rng([self.settings.seed, index])
        chain_key, image_key = rng.integers(2**32, size=(2, 2), dtype=np.uint32)
        start = self.plan.start(index, rng)
        state = start_chain(self.plan.sampler, self.num_warmup, chain_key, start, self._data)
        return Chain(state, image_key)

    def run(self, chains: list[Chain], num_samples: int, progress: bool) -> bool:
        """Bring every chain to `num_samples` draws. Returns False if Ctrl-C cut that short."""
        first = chains[0].steps
        total = max(first, self.num_warmup) + num_samples - len(chains[0].records)
        workers = min(len(chains), available_cores())
        bar = progress_bar(progress, total=total - first, desc="compiling", unit="step")
        running: list[Future] = []
        target = first
        with ThreadPoolExecutor(workers) as pool, bar:
            try:
                # A spare draw compiles the image's code while the first step compiles.
                running.append(pool.submit(self._draw, chains[0], 0))
                length = 1
                while target < total:
                    began, previous = time.perf_counter(), target
                    target = min(target + length, total)
                    for chain in chains:
                        running.append(pool.submit(self._advance, chain, target))
                        if previous == first:  # let one thread compile for all
                            running[-1].result()
                    while running:
                        running[0].result()
                        running.pop(0)
                    pace = (time.perf_counter() - began) / (target - previous)
                    length = int(np.clip(_ROUND_SECONDS / pace, 1, 4 * length))
                    bar.set_description(
                        "warm-up" if target < self.num_warmup else "sampling", False
                    )
                    bar.update(target - previous)
            except KeyboardInterrupt:
                wait(running)
                pool.shutdown()
                self._settle(chains)
                return False
        return True

    def _settle(self, chains: list[Chain]) -> None:
        """After Ctrl-C, level the chains, and give each a draw even if warm-up was not over."""
        target = max(chain.steps for chain in chains)
        for chain in chains:
            self._advance(chain, target)
        for chain in chains:
            if not chain.records:
                self._advance(chain, target + 1, keep_warmup=True)

    def _advance(self, chain: Chain, target: int, keep_warmup: bool = False) -> None:
        sampler = self.plan.sampler
        memory = self.settings.image_memory // self.settings.num_chains
        with jax.enable_x64(self._double_precision):  # the setting is per thread
            while chain.steps < target:
                chain.state, record = step_chain(sampler, self.num_warmup, chain.state, self._data)
                record = jax.device_get(record)
                chain.steps += 1
                if chain.steps <= self.num_warmup and not keep_warmup:
                    continue
                index = len(chain.records)
                chain.records.append(record)
                if index % self.plan.image_every == 0:
                    chain.add_image(self._draw(chain, index), memory)

    def _draw(self, chain: Chain, index: int) -> ImageDraw:
        with jax.enable_x64(self._double_precision):
            return draw_image(self.plan.sampler, chain.image_key, index, chain.state, self._data)


def pilot_chains(plan: Plan, settings: Settings, indices: Iterable[int], steps: int) -> list[Chain]:
    """Short chains for an optimiser's use: `steps` of warm-up, then as many draws."""
    runner = Runner(plan, replace(settings, image_memory=1), plan.num_warmup)
    chains = [runner.start(index) for index in indices]
    for chain in chains:
        # Skipping ahead keeps `num_warmup`, and so the compiled step, that of a full run.
        chain.steps = max(0, plan.num_warmup - steps)
    if not runner.run(chains, steps, progress=False):
        raise KeyboardInterrupt
    return chains
