"""The normal draws of many streams in one call, which leaves the GIL to other threads.

The values are NumPy's own, from the C function behind `standard_normal`. Its manual reaches that
function the same way, under "Extending via CFFI".
"""

import ctypes
import functools

import numpy as np
from numpy.typing import NDArray

from kfbench.basics.values import Array
from kfbench.symbolic.kernel import compiled

Words = NDArray[np.uint64]

MANY = 128  # replicates

# For each row: copy its seed into the generator's state, and fill it.
LOOP = """
%Job = type {ptr, ptr, ptr, ptr, ptr, i64, i64}
define void @run(ptr %table) nounwind {
start:
  %job = load %Job, ptr %table
  %fill = extractvalue %Job %job, 0
  %generator = extractvalue %Job %job, 1
  %state = extractvalue %Job %job, 2
  %seeds = extractvalue %Job %job, 3
  %out = extractvalue %Job %job, 4
  %rows = extractvalue %Job %job, 5
  %length = extractvalue %Job %job, 6
  br label %each
each:
  %i = phi i64 [0, %start], [%next, %each]
  %place = getelementptr [4 x i64], ptr %seeds, i64 %i
  %seed = load [4 x i64], ptr %place
  store [4 x i64] %seed, ptr %state
  %first = mul i64 %i, %length
  %row = getelementptr double, ptr %out, i64 %first
  call void %fill(ptr %generator, i64 %length, ptr %row)
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %rows
  br i1 %more, label %each, label %done
done:
  ret void
}
"""


def philox(key: list[int], replicates: range) -> Words:
    """Salmon and others' Philox 4x64-10 of the counters (1, 0, 0, replicate), a row for each."""
    factors = np.array([[0xD2E7470EE14C6C93], [0xCA5A826395121157]], np.uint64)
    bumps = np.array([[0x9E3779B97F4A7C15], [0xBB67AE8584CAA73B]], np.uint64)
    keys = np.array(key, np.uint64)[:, None]
    words = np.zeros((4, len(replicates)), np.uint64)
    words[0], words[3] = 1, replicates
    even, odd = words[::2], words[1::2]
    for _ in range(10):
        even[:], odd[:] = _high(factors, even)[::-1] ^ odd ^ keys, (factors * even)[::-1]
        keys += bumps
    return words.T.copy()


def _high(a: Words, b: Words) -> Words:
    """The upper 64 bits of a times b."""
    a0, a1, b0, b1 = a & 0xFFFFFFFF, a >> 32, b & 0xFFFFFFFF, b >> 32
    middle = a1 * b0 + (a0 * b0 >> 32)
    return a1 * b1 + (middle >> 32) + ((a0 * b1 + (middle & 0xFFFFFFFF)) >> 32)


@functools.cache
def fill_address() -> int | None:
    """None where NumPy does not export the function, or keeps SFC64's words elsewhere."""
    bits = np.random.SFC64(0)
    if ctypes.string_at(bits.ctypes.state_address, 32) != bits.state["state"]["state"].tobytes():
        return None
    try:
        library = ctypes.CDLL(np.random._generator.__file__)
        return ctypes.cast(library.random_standard_normal_fill, ctypes.c_void_p).value
    except (AttributeError, OSError):
        return None


def normals(key: list[int], replicates: range, length: int) -> Array | None:
    """A row for each replicate, from an SFC64 that `philox` seeds. None where that does not pay."""
    if len(replicates) < MANY or not (address := fill_address()):
        return None
    bits, seeds = np.random.SFC64(0), philox(key, replicates)
    out = np.empty((len(replicates), length))
    job = address, bits.ctypes.bit_generator.value, bits.ctypes.state_address, seeds.ctypes.data
    compiled(LOOP, False)((ctypes.c_int64 * 7)(*job, out.ctypes.data, *out.shape))
    return out
