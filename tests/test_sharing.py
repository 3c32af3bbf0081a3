import weakref

import pytest
from conftest import ar_spec
from numpy.testing import assert_array_equal

from kfbench import api
from kfbench.runner import blocks, sharing, threads


@pytest.fixture
def plan():
    """Two kinds of data, each in several blocks of cells."""
    grid = {"data.noise_variance": [1, 2], "Q": {"log": [1e-6, 1], "num": 3000}}
    return api.prepare(ar_spec(grid=grid, replicates=3))


def draws_of(plan, monkeypatch):
    """Runs the plan, checks it against blocks run alone, and returns how often it drew."""
    work, drawn, draw = [block for page in blocks.pages(plan) for block in page], [], plan.drawn
    alone = {block: blocks.run_block(plan, block) for block in work}
    monkeypatch.setattr(plan, "drawn", lambda *args: drawn.append(args) or draw(*args))
    for block, scores in threads.execute(plan, work, 1):
        for name, values in alone.pop(block).items():
            assert_array_equal(scores[name], values)
    assert not alone
    return len(drawn), len({(id(setup), replicates) for setup, replicates in drawn})


def test_blocks_of_cells_draw_their_series_once(plan, monkeypatch):
    draws, distinct = draws_of(plan, monkeypatch)
    assert draws == distinct


def test_without_room_each_block_draws_its_own(plan, monkeypatch):
    monkeypatch.setattr(sharing, "MOST_BYTES", 100)
    draws, distinct = draws_of(plan, monkeypatch)
    assert draws > distinct


def test_series_are_let_go_after_their_last_block(plan):
    work = [blocks.Block(0, range(k, k + 1), range(3)) for k in range(2)]
    shared = sharing.SharedDraws(plan, work)
    first = weakref.ref(shared.problems(0, range(3))[0])
    assert first() is shared.problems(0, range(3))[0]
    assert first() is None
