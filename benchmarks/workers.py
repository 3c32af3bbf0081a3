"""A sweep on Dask workers of one thread each, and what the scheduler costs for a block.

All workers share this machine. The cost of a block comes from 400 blocks with almost no work.
"""

import logging
from functools import partial

import sweeping
from comparisons import ar_grid
from harness import Side, race

from kfbench.basics.errors import plural
from kfbench.runner import blocks, cluster, threads


def workers(scratch):
    from distributed import Client, LocalCluster

    spec = ar_grid(10_000, replicates=48)
    tiny = ar_grid(2, stride=64, replicates=400, convergence={"hold": 1})

    def seconds(spec, *executors):
        sides = [Side(sweeping.runner(spec, executor)[0], 1e9) for executor in executors]
        return [timing.nanoseconds for timing in race(*sides, turns=3)]

    def one_by_one(execute):
        """A block for each replicate, so that nearly all of the time is the handing out."""
        work = [blocks.Block(0, range(1), range(r, r + 1)) for r in range(400)]
        return lambda plan, _: execute(plan, work)

    count = sum(map(len, blocks.pages(sweeping.runner(spec)[1])))
    yield (
        f"| 2 billion steps in {count} blocks | Seconds: Dask, one thread | Ratio | "
        "ms a block: Dask, one thread |"
    )
    yield "| --- | ---: | ---: | ---: |"
    local = partial(threads.execute, jobs=1)
    for size in (1, 2, 4):
        options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
        with (
            LocalCluster(n_workers=size, threads_per_worker=1, **options) as pool,
            Client(pool) as client,
        ):
            remote = partial(cluster.execute, client=client)
            taken, alone = seconds(spec, remote, local)
            each, floor = seconds(tiny, one_by_one(remote), one_by_one(local))
        yield (
            f"| {size} {plural('worker', size)} | {taken:.2f}, {alone:.2f} | "
            f"{alone / taken:.2f} | {each / 0.4:.1f}, {floor / 0.4:.1f} |"
        )
