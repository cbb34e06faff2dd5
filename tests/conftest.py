import os

# Tests run in parallel, and the matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import duckdb
import pytest


@pytest.fixture(params=["polars", "duckdb"])
def on_engine(request):
    """Hands a polars frame to each local engine in turn."""
    if request.param == "polars":
        return lambda frame: frame.lazy()
    connection = duckdb.connect()
    return lambda frame: connection.from_arrow(frame.to_arrow())
