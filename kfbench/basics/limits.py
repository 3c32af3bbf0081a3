"""Sizes beyond which a spec is refused at once, rather than exhausting time or memory."""

SPEC_BYTES = 1_000_000
SPEC_DEPTH = 32
SPEC_ALIASES = 1_000
SPEC_VALUES = 500_000  # with aliases expanded
SPEC_CHARACTERS = 10_000_000  # likewise
SERIES_LENGTH = 20_000_000
SERIES_VALUES = 500_000_000  # steps x states x series
FILE_DEPTH = 64  # of nesting in JSON
FILE_COLUMNS = 10_000  # of a format that names them
FILE_FIELDS = 100_000_000  # likewise
UNPACKED_BYTES = 1_000_000_000
UNPACKED_RATIO = 200  # to the packed size; logs come to about 10
UNPACKED_FREELY = 20_000_000  # bytes, whatever the ratio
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
