"""A replicate's random numbers do not depend on how many are drawn with it."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from kfbench.maths import bulk
from kfbench.maths.streams import Purpose, Streams

WORD = st.integers(0, 2**64 - 1)


@given(key=st.lists(WORD, min_size=2, max_size=2), replicate=st.integers(0, 2**62))
def test_philox_is_that_of_numpy(key, replicate):
    counter = np.array([0, 0, 0, replicate], np.uint64)
    peer = np.random.Philox(counter=counter, key=np.array(key, np.uint64))
    assert_array_equal(bulk.philox(key, range(replicate, replicate + 1))[0], peer.random_raw(4))


@given(seed=WORD, first=st.integers(0, 10**9), shape=st.sampled_from([(1,), (300, 1), (7, 3)]))
def test_draws_in_bulk_are_those_of_each_stream(seed, first, shape):
    streams, replicates = Streams(seed, Purpose.DATA), range(first, first + bulk.MANY + 3)
    each = [streams[replicate].standard_normal(shape) for replicate in replicates]
    assert_array_equal(streams.normals(replicates, *shape), each)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere NumPy may not export the function")
def test_this_numpy_draws_in_bulk():
    assert bulk.normals([1, 2], range(bulk.MANY), 5).shape == (bulk.MANY, 5)


def test_a_numpy_without_the_function_gives_the_same_draws(monkeypatch):
    streams = Streams(0, Purpose.DATA)
    usual = streams.normals(range(bulk.MANY), 5)
    monkeypatch.setattr(bulk, "fill_address", bulk.fill_address.__wrapped__)
    monkeypatch.setattr(np.random._generator, "__file__", "absent")
    assert bulk.fill_address() is None
    assert_array_equal(streams.normals(range(bulk.MANY), 5), usual)
