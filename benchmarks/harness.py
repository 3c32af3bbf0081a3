"""Timing, and kfbench's side of a comparison."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np

from kfbench import api
from kfbench.runner import blocks, threads


@dataclass
class Timing:
    answer: object
    nanoseconds: float  # a step, once warm
    compiling: float  # seconds that the first call took beyond the others


def timed(function, steps, repeats=3):
    """The median of `repeats` calls, after one that may compile."""
    seconds = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        answer = function()
        seconds.append(time.perf_counter() - began)
    warm = float(np.median(seconds[1:]))
    return Timing(answer, warm / steps * 1e9, max(0.0, seconds[0] - warm))


def sweep(spec):
    """kfbench on all cores, from generating the data to the scores. Also returns the plan."""
    plan = api.prepare(spec)
    work = [block for page in blocks.pages(plan) for block in page]
    shape = plan.experiment.cells, plan.spec.replicates

    def run():
        found = {}
        for block, scores in threads.execute(plan, work, threads.available_cores()):
            for name, values in scores.items():
                if name not in found:
                    found[name] = np.empty(shape)
                found[name][np.ix_(block.cells, block.replicates)] = values
        return found

    return timed(run, np.prod(shape) * plan.shapes[0].steps), plan


def process(*command):
    """Seconds and peak megabytes of a Python process."""
    began = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, command)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - began, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
