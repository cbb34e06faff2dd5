import gc
import os

# Tests run in parallel, and the matrices are small.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import duckdb
import pytest

import lcrt_std
from lcrt_std.engine import executors
from lcrt_std.sources.engines.backends import Backend

ENGINES = ("polars", "duckdb", "spark", "postgres", "clickhouse", "sqlite")


def pytest_collection_finish():
    """The collector would otherwise spend a tenth of the run on looking through modules and tests."""
    gc.freeze()
    gc.set_threshold(50_000)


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


@pytest.fixture
def both(monkeypatch):
    """What each executor makes of an analysis: a result, or the text of an error. The rows come in several batches."""
    streams, stream = [], Backend.stream

    def in_batches(backend, frame, consume):
        def sliced(batches, interrupt):
            return consume((part for batch in batches for part in batch.iter_slices(333)), interrupt)

        streams.append(frame)
        return stream(backend, frame, sliced)

    monkeypatch.setattr(Backend, "stream", in_batches)

    def run(analyse):
        found = []
        for executor in ("expressions", "compiled"):
            monkeypatch.setenv(executors.VARIABLE, executor)
            try:
                found.append(analyse())
            except lcrt_std.LcrtError as error:
                found.append(f"{type(error).__name__}: {error}")
            assert bool(streams) == (executor == "compiled")
        return found

    return run
