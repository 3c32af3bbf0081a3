"""Waiting for threads in short spells, since on Windows Ctrl-C does not end a wait."""

from collections.abc import Collection
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TypeVar

T = TypeVar("T")

SPELL = 0.1  # seconds


def first_done(futures: Collection[Future[T]]) -> set[Future[T]]:
    while not (done := wait(futures, SPELL, FIRST_COMPLETED).done):
        pass
    return done


def result_of(future: Future[T]) -> T:
    return first_done([future]).pop().result()
