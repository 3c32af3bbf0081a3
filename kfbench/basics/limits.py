"""Sizes beyond which a spec is refused at once, rather than exhausting time or memory."""

SPEC_BYTES = 1_000_000
SPEC_DEPTH = 32
SPEC_ALIASES = 1_000
SPEC_VALUES = 500_000  # with aliases expanded
SPEC_CHARACTERS = 10_000_000  # likewise
SERIES_LENGTH = 20_000_000
SERIES_VALUES = 500_000_000  # steps x states x series
STORED_BYTES = 1_000_000_000  # of a Parquet or MATLAB file's arrays, or a topic's fields, unpacked
CHUNK_BYTES = 256_000_000  # of one chunk or message of a bag, unpacked
BAG_BYTES = 20_000_000_000  # of a bag that is compressed as a whole, unpacked on disk
ARRAY_ENTRIES = 100  # a longer array in a row, such as an image, gives no columns
FIELDS = 5_000  # of a topic
STATES = 256
AXIS_VALUES = 100_000
SETUPS = 10_000  # combinations of the axes that change the data, the model or the algorithm
CELLS = 10_000_000
RUNS = 100_000_000
REPLICATES = 1_000_000
TRACE_ROWS = 1_000_000_000
PARTICLES = 10_000_000
WINDOW = 100_000
FORECAST = 100_000
FORMULA_CHARACTERS = 4_000
FORMULA_DEPTH = 50
MODEL_OPERATIONS = 20_000  # of f, and of h
