"""Sizes past which an analysis is refused. docs/limits.md explains each."""

CLUSTERS = 50_000
PERIODS = 500
CELLS = 2_000_000
FACTOR_LEVELS = 500
MODEL_COLUMNS = 1_000
WITHIN_CELL_COLUMNS = 200
# Numbers in the largest array the driver may hold: 1.6 GB of doubles.
ARRAY_ENTRIES = 200_000_000
# Rows or person histories that a model which needs them may bring to the driver.
COLLECTED_ROWS = 5_000_000
IMPUTATIONS = 2_000
SUBGROUPS = 50
