import os

# Tests run in parallel, and the matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import duckdb
import pytest

ENGINES = ("polars", "duckdb", "spark", "postgres", "clickhouse", "sqlite")


def pytest_configure(config):
    for engine in ENGINES:
        config.addinivalue_line("markers", f"{engine}: scans rows on that engine")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks each test with the engines that its parameters, fixtures or name give, and otherwise with polars."""
    for item in items:
        parameters = getattr(getattr(item, "callspec", None), "params", {}).values()
        chosen = [engine for engine in ENGINES if any(isinstance(p, str) and p == engine for p in parameters)]
        words = " ".join([item.path.stem, item.originalname, *item.fixturenames]).replace("_", " ").split()
        for engine in chosen or [engine for engine in ENGINES if engine in words]:
            item.add_marker(engine)
        if not any(item.get_closest_marker(engine) for engine in ENGINES):
            item.add_marker("polars")


@pytest.fixture(params=["polars", "duckdb"])
def on_engine(request):
    """Hands a polars frame to each local engine in turn."""
    if request.param == "polars":
        return lambda frame: frame.lazy()
    connection = duckdb.connect()
    return lambda frame: connection.from_arrow(frame.to_arrow())
