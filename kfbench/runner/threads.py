"""Run blocks on this machine. The kernels release the GIL, so threads are enough."""

import itertools
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

import numpy as np

from kfbench.runner.blocks import Block, Scores, run_block
from kfbench.runner.plan import Plan
from kfbench.runner.sharing import SharedDraws
from kfbench.symbolic.kernel import CANCELLATION, Cancellation


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _keep_freed_memory() -> None:
    """glibc keeps up to twice the largest array that it has freed, if that was under 32 MiB.

    Otherwise each block hands its memory back to the system, and the next one waits for every page.
    """
    np.empty(32_000_000, np.uint8)


def execute(plan: Plan, blocks: Sequence[Block], jobs: int) -> Iterator[tuple[Block, Scores]]:
    """Blocks as they finish. Only a few are queued at a time, which bounds memory."""
    _keep_freed_memory()
    waiting, draws = iter(blocks), SharedDraws(plan, blocks)
    running: dict[Future[Scores], Block] = {}
    wanted = Cancellation()
    pool = ThreadPoolExecutor(jobs, initializer=CANCELLATION.set, initargs=(wanted,))
    try:
        while True:
            for block in itertools.islice(waiting, 2 * jobs - len(running)):
                running[pool.submit(run_block, plan, block, draws.problems)] = block
            if not running:
                pool.shutdown()
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        wanted.cancel()
        pool.shutdown(wait=False, cancel_futures=True)
