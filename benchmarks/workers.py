"""A sweep on Dask workers of one thread each, and what the scheduler costs for a block."""

import logging
from functools import partial

import sweeping
from comparisons import ar_grid
from harness import Side, race

from kfbench.runner import blocks, cluster, threads


def workers(scratch):
    from distributed import Client, LocalCluster

    spec = ar_grid(10_000, replicates=16)
    tiny = ar_grid(2, stride=64, replicates=400, convergence={"hold": 1})

    def seconds(spec, executor):
        return race(Side(sweeping.runner(spec, executor)[0], 1e9), turns=3)[0].nanoseconds

    def one_by_one(execute):
        """A block for each replicate, so that nearly all of the time is the handing out."""
        work = [blocks.Block(0, range(1), range(r, r + 1)) for r in range(400)]
        return lambda plan, _: execute(plan, work)

    count = sum(map(len, blocks.pages(sweeping.runner(spec)[1])))
    yield f"| 655 million steps in {count} blocks | Seconds | Against one thread | ms a block |"
    yield "| --- | ---: | ---: | ---: |"
    local = partial(threads.execute, jobs=1)
    alone, floor = seconds(spec, local), seconds(tiny, one_by_one(local))
    yield f"| One thread | {alone:.2f} | 1 | {floor / 0.4:.1f} |"
    for size in (1, 2, 4):
        options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
        with (
            LocalCluster(n_workers=size, threads_per_worker=1, **options) as pool,
            Client(pool) as client,
        ):
            remote = partial(cluster.execute, client=client)
            taken, each = seconds(spec, remote), seconds(tiny, one_by_one(remote)) / 0.4
        name = f"{size} Dask worker{'s' * (size > 1)}"
        yield f"| {name} | {taken:.2f} | {alone / taken:.2f} | {each:.1f} |"
