"""Draw figures on several cores. matplotlib holds the GIL, so this takes processes."""

import logging
import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any

Task = Callable[[], list[str]]
"""Writes its files, and returns its complaints."""


def run_in_processes(tasks: Sequence[Task], jobs: int, advance: Callable[[int], None]) -> list[str]:
    """Workers are forks, which start at once, with the result in memory.

    Whatever fails there is done again here, where the error can be told. Forking is safe only on
    Linux and with no other thread running.
    """
    forkable = sys.platform == "linux" and threading.active_count() == 1
    done: dict[int, list[str]] = {}
    if forkable and (workers := min(jobs, len(tasks)) - 1) > 0:
        for index, complaints in _with_workers(tasks, workers):
            done[index] = complaints
            advance(1)
    for index in sorted(set(range(len(tasks))) - done.keys()):
        done[index] = tasks[index]()
        advance(1)
    return [complaint for index in sorted(done) for complaint in done[index]]


def _with_workers(tasks: Sequence[Task], workers: int) -> Iterator[tuple[int, list[str]]]:
    context = multiprocessing.get_context("fork")
    next_index = context.Value("i", 0)

    def work() -> Iterator[tuple[int, list[str]]]:
        while True:
            with next_index.get_lock():
                index, next_index.value = next_index.value, next_index.value + 1
            if index >= len(tasks):
                return
            yield index, tasks[index]()

    def serve(pipe: Connection) -> None:
        logging.disable()
        threading.Thread(target=_die_with_the_parent, daemon=True).start()
        try:
            for finished in work():
                pipe.send(finished)
        finally:
            os._exit(0)

    def received(timeout: float | None) -> Iterator[tuple[int, list[str]]]:
        while pipes and (ready := wait(pipes, timeout)):
            pipe: Any = ready[0]
            try:
                yield pipe.recv()
            except EOFError:
                pipes.remove(pipe)

    processes: list[Any] = []
    pipes: list[Any] = []
    try:
        for _ in range(workers):
            ours, theirs = context.Pipe(duplex=False)
            process = context.Process(target=serve, args=(theirs,), daemon=True)
            with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                process.start()  # the threads that Python warns of are BLAS's idle ones
            processes.append(process)
            pipes.append(ours)
        for finished in work():
            yield finished
            yield from received(0)
        yield from received(None)
    finally:
        for process in processes:
            process.kill()
            process.join()


def _die_with_the_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
