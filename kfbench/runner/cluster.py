"""Run blocks on the workers of a Dask scheduler. The data travels with the job."""

import functools
import io
import itertools
import logging
import pickle
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any

from kfbench.basics import plugins
from kfbench.basics.errors import InputError, KfbenchError
from kfbench.runner.blocks import Block, Scores, run_block
from kfbench.runner.plan import Plan

log = logging.getLogger(__name__)

CONNECT_SECONDS = 5
QUEUED = 2000  # enough for an adaptive cluster to see that it should grow

_unpacking = threading.Lock()


@contextmanager
def connect(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise KfbenchError(
            "--scheduler needs the cluster extra: pip install distributed."
        ) from None
    # Dask logs tracebacks for the failures that are reported below in a line.
    chatter = logging.getLogger("distributed")
    level = chatter.level
    chatter.setLevel(logging.CRITICAL + 1)
    try:
        try:
            client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError):
            raise KfbenchError(
                f"no Dask scheduler answers at {address}. Start one with `dask scheduler`, and "
                "give the address that it prints."
            ) from None
        with client:
            if not client.nthreads():
                log.info("The scheduler has no workers yet. Waiting for them.")
            yield client
    finally:
        chatter.setLevel(level)


def execute(plan: Plan, blocks: Sequence[Block], client: Any) -> Iterator[tuple[Block, Scores]]:
    from distributed import as_completed

    # A task, not scattered data: the scheduler can make it again when its worker dies.
    job = client.submit(bytes, _pack(plan), pure=False)
    waiting, running = iter(blocks), as_completed(loop=client.loop)
    try:
        for block in itertools.islice(waiting, QUEUED):
            running.add(client.submit(_work, job, block, pure=False))
        for future in running:
            yield future.result()
            for block in itertools.islice(waiting, 1):
                running.add(client.submit(_work, job, block, pure=False))
    except (InputError, KfbenchError):
        raise
    except Exception as error:  # Dask passes on whatever a worker or the connection raised
        raise KfbenchError(
            f"the cluster failed: {type(error).__name__}: {str(error)[:200]}. The scheduler and "
            "every worker need this version of kfbench. Run again to continue."
        ) from None


def _work(job: bytes, block: Block) -> tuple[Block, Scores]:
    try:
        with _unpacking:  # a worker's other threads must not meet a plugin that is half loaded
            plan = _unpack(job)
        return block, run_block(plan, block)
    except KfbenchError:
        raise
    except Exception as error:
        if fault := plugins.blame(error):
            raise KfbenchError(f"on a worker, {fault}") from None
        raise


class _Pickler(pickle.Pickler):
    """A Windows path cannot be unpickled on Linux, nor the reverse, so paths travel as text."""

    def reducer_override(self, value: Any) -> Any:
        return (Path, (value.as_posix(),)) if isinstance(value, PurePath) else NotImplemented


def _pack(plan: Plan) -> bytes:
    _Pickler(file := io.BytesIO()).dump(plan)
    return pickle.dumps((plugins.source_hash(), plugins.SOURCES, file.getvalue()))


@functools.lru_cache(maxsize=1)
def _unpack(job: bytes) -> Plan:
    code, sources, plan = pickle.loads(job)
    if code != plugins.source_hash():
        raise KfbenchError("a worker has another version of kfbench. Install the same one there.")
    for path, source in sources.items():
        plugins.load_source(path, source)
    return pickle.loads(plan)
