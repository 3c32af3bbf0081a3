"""Random numbers that depend only on the seed, their purpose and the replicate."""

from enum import IntEnum

import numpy as np


class Purpose(IntEnum):
    DATA = 0
    FIRST_ESTIMATE = 1
    FILTER = 2


class Streams:
    """One stream a replicate, in any order and on any machine.

    Philox is a counter-based generator, so moving to a replicate's stream is one assignment, where
    seeding a new generator would cost more than drawing a short series.
    """

    def __init__(self, seed: int, purpose: Purpose) -> None:
        bits = np.random.Philox(np.random.SeedSequence(seed, spawn_key=(int(purpose),)))
        self._start = bits.state
        self._generator = np.random.Generator(bits)

    def __getitem__(self, replicate: int) -> np.random.Generator:
        """The generator, rewound to the start of this replicate's stream."""
        self._start["state"]["counter"][3] = replicate
        self._generator.bit_generator.state = self._start
        return self._generator
