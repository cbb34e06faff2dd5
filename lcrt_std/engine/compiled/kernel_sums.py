"""A nonlinear model's sums at given coefficients, the same as `engine.nonlinear` gets from the engine."""

from collections.abc import Sequence

import narwhals as nw
import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.engine.aggregate import CELL
from lcrt_std.engine.cells import Cells
from lcrt_std.engine.compiled.features import Features, numbers_of
from lcrt_std.engine.compiled.groups import Groups, KeyCodes
from lcrt_std.engine.compiled.layout import Layout, taken
from lcrt_std.engine.compiled.program import ONE, Tables, Value, column
from lcrt_std.engine.compiled.streaming import tallied
from lcrt_std.engine.fingerprint import Fingerprint
from lcrt_std.engine.kernels import KernelSum, Requests, Totals, half_exponential, row_kernel, row_mean
from lcrt_std.engine.view import RowView
from lcrt_std.families import ETA_LIMIT, Family
from lcrt_std.sources.engines.watch import source_changed


def scan_kernel_sums(
    view: RowView, cells: Cells, family: Family, requests: Requests, fingerprint: Fingerprint | None
) -> dict[tuple[str, KernelSum], Array]:
    """The coefficients (cell, feature), and the sums, are of features that are not centred in the cell."""
    scan = _Scan(view, cells, family, requests, fingerprint)
    with view.backend.reading():
        y = view.rows.table.as_stored(name) if (name := view.rows.plain_outcome) else nw.col("y")
        frame = view.used.select(*CELL, *scan.totals[1:], y=y, **scan.features.columns)
    tallied(view.backend, frame, lambda: _Tally(scan), scan.merge, cells.people.size)
    order = scan.features.order
    people, outcome, *found = (taken(scan.sums, x[np.ix_(*[order] * x.ndim)]) for x in scan.layout.places)
    cells.confirm(np.arange(len(people)), people, outcome)
    wanted = [(name, term) for name, (_, terms) in requests.items() for term in terms]
    if fingerprint:
        fingerprint.confirm(np.column_stack(found[len(wanted) :]))
    return dict(zip(wanted, found))


def _predictor(gamma: Array, present: Array, features: Features, tables: Tables) -> Value:
    def shortened(slopes: Array) -> Array:
        """A coefficient that all the cells share needs no look-up by cell."""
        seen = slopes[:, present]
        return seen[:, :1] if (seen == seen[:, :1]).all() else slopes

    counts = [1] * (1 + len(features.dense)) + features.sizes
    slopes = [shortened(x) for x in np.split(gamma.T[np.argsort(features.order)], np.cumsum(counts)[:-1])]
    dense = 1 + len(features.dense)
    coefficients = [tables.look_up(x) for x in slopes[:dense]]
    coefficients += [tables.look_up(np.pad(x, ((0, 1), (0, 0))), at) for at, x in enumerate(slopes[dense:])]
    terms = [x * coefficient for x, coefficient in zip(features.variables, coefficients[1:])]
    # With the intercept last, predictors that differ only in it share the rest.
    return _total(terms) + coefficients[0] if terms else coefficients[0]


def _total(terms: list[Value]) -> Value:
    """Many are added by halves, so that a wide model's expression stays shallow."""
    half = len(terms) // 2
    return _total(terms[:half]) + _total(terms[half:]) if half > 4 else sum(terms[1:], terms[0])


class _Scan:
    def __init__(
        self, view: RowView, cells: Cells, family: Family, requests: Requests, fingerprint: Fingerprint | None
    ) -> None:
        self.cells, self.codes = cells, KeyCodes()
        self.features = features = Features.of(view.plan, view.rows, view.monomials, {})
        self.grid = Groups.fixed([self.codes.of(key) for key in cells.keys().get_columns()])
        given = {"y": True, "size": view.rows.is_sized, "omega": view.rows.spec.weights}
        self.totals = [name for name, is_given in given.items() if is_given]
        self.inputs = [*features.numbers, *self.totals]
        y, size, omega = (column(self.inputs.index(name)) if name in self.totals else ONE for name in given)
        totals, tables = Totals(size, y, y * y / size, size * omega), Tables()
        # The first two confirm the first scan.
        weights = [(size, 0), (y, 0)]
        for gamma, terms in requests.values():
            eta = _predictor(gamma, cells.present.ravel(), features, tables).clip(lower_bound=-ETA_LIMIT)
            mean, half = row_mean(family, eta), half_exponential(eta)
            weights += [(row_kernel(family, term, eta, mean, half, totals), term.degree) for term in terms]
        if fingerprint:
            mixed = _predictor(fingerprint.mixture[None], np.ones(1, bool), features, tables)
            weights += [(value, 0) for value in fingerprint.values(mixed, totals)]
        self.layout = Layout(weights, features.variables, features.sizes, len(self.inputs), tables)
        self.sums = self.layout.zeros(0)

    def merge(self, tallies: Sequence["_Tally"]) -> pl.DataFrame:
        self.sums = tallies[0].sums
        for tally in tallies[1:]:
            if tally.rows:
                self.sums += tally.sums
        return pl.DataFrame({"rows": [sum(tally.rows for tally in tallies)]})


class _Tally:
    def __init__(self, scan: _Scan) -> None:
        self.scan, self.rows, self.sums = scan, 0, scan.layout.zeros(scan.cells.people.size)

    @property
    def nbytes(self) -> int:
        return self.sums.nbytes

    def add(self, batch: pl.DataFrame) -> None:
        scan = self.scan
        keys = [batch[name] for name in CELL]
        cell = None if any(key.null_count() for key in keys) else scan.grid.look_up(list(map(scan.codes.of, keys)))
        if cell is None:
            raise source_changed()
        inputs = [numbers_of(batch[name]) for name in scan.inputs]
        scan.layout.add(self.sums, cell, scan.features.levels_in(batch), inputs)
        self.rows += len(batch)
