"""Draw figures on several cores. matplotlib holds the GIL, so this takes processes."""

import logging
import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Callable, Sequence

Task = Callable[[], list[str]]
"""Writes its files, and returns its complaints."""


def share_out(tasks: Sequence[Task], jobs: int, advance: Callable[[int], None]) -> list[str]:
    """Helpers are forks, which start at once, with the result in memory.

    They report nothing but success. Whatever fails or complains there is done again here, where
    it can be told. Forking is safe only on Linux and with no other thread running.
    """
    forkable = sys.platform == "linux" and threading.active_count() == 1
    helpers = min(jobs, len(tasks)) - 1 if forkable else 0
    complaints: list[str] = []
    done: Sequence[int] = [0] * len(tasks)
    if helpers > 0:
        context = multiprocessing.get_context("fork")
        taken, done = context.Value("i", 0), context.RawArray("b", len(tasks))

        def work(advance: Callable[[int], None]) -> None:
            while True:
                with taken.get_lock():
                    index, taken.value = taken.value, taken.value + 1
                if index >= len(tasks):
                    return
                done[index] = not tasks[index]()
                advance(1)

        def assist() -> None:
            logging.disable()
            try:
                work(lambda amount: None)
            finally:
                os._exit(0)

        processes = [context.Process(target=assist, daemon=True) for _ in range(helpers)]
        try:
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                for process in processes:  # the threads that Python warns of are BLAS's idle ones
                    process.start()
            work(advance)
            for process in processes:
                process.join()
        finally:
            for process in processes:
                if process.is_alive():
                    process.kill()
    for task, finished in zip(tasks, done, strict=True):
        if not finished:
            complaints += task()
            advance(1)
    return complaints
