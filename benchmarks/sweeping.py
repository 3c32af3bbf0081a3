"""A sweep without its files, in terms that version 0.1 has too.

As a script it takes a spec in JSON, and prints the likelihoods for each line of its standard input.
"""

import json
import sys

import numpy as np

from kfbench import api
from kfbench.runner import blocks, threads


def runner(spec, executor=None):
    plan = api.prepare(spec)
    work = [block for page in blocks.pages(plan) for block in page]
    shape = sum(len(page[0].cells) for page in blocks.pages(plan)), plan.spec.replicates

    def run():
        found, cores = {}, threads.available_cores()
        for block, scores in (
            executor(plan, work) if executor else threads.execute(plan, work, cores)
        ):
            for name, values in scores.items():
                if name not in found:
                    found[name] = np.empty(shape)
                found[name][np.ix_(block.cells, block.replicates)] = values
        return found

    return run, plan


if __name__ == "__main__":
    run = runner(json.loads(sys.argv[1]))[0]
    print("ready", flush=True)
    for _ in sys.stdin:
        print(run()["log_likelihood"][:, 0].tobytes().hex(), flush=True)
