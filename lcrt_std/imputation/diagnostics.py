"""Whether the imputer's chains have settled."""

import numpy as np
import polars as pl

from lcrt_std.common.arrays import Array
from lcrt_std.errors import Notes, listing

TRACE = {"variable": pl.String, "quantity": pl.String, "chain": pl.Int64, "sweep": pl.Int64, "value": pl.Float64}
CONVERGENCE = {
    "variable": pl.String,
    "quantity": pl.String,
    "mean": pl.Float64,
    "rhat": pl.Float64,
    "autocorrelation": pl.Float64,
    "settled": pl.Boolean,
}
# Short chains exceed any limit on R-hat by chance, so the difference between them must also be clear.
RHAT_LIMIT, CHANCE = 1.2, 1e-4
# Format 1 may hold parallel chains of a few sweeps. Those are apart whenever sweeps are correlated, so only
# remembering the start is a fault.
MEMORY_LIMIT = 0.5


class Trace:
    """Summaries of the imputed values after each sweep."""

    def __init__(self) -> None:
        self.rows: list[tuple[str, str, int, int, float]] = []

    def record(self, variable: str, sweep: int, quantities: dict[str, float]) -> None:
        self.rows += [(variable, name, 1, sweep, float(value)) for name, value in quantities.items()]

    def table(self) -> pl.DataFrame:
        return pl.DataFrame(self.rows, schema=TRACE, orient="row")


def convergence(trace: pl.DataFrame, iterations: int) -> pl.DataFrame:
    rows = []
    for (variable, quantity), part in trace.group_by("variable", "quantity", maintain_order=True):
        chains = part.sort("chain", "sweep")["value"].to_numpy().reshape(part["chain"].n_unique(), -1)
        if len(chains) == 1:
            draws, half = chains[0], chains.size // 2
            pieces, pair = draws[: 2 * half].reshape(2, half), (draws[:-iterations], draws[iterations:])
        else:
            pieces, pair = chains[:, 1:], (chains[:, 0], chains[:, -1])
        rhat, apart = _rhat(pieces)
        varies = chains.shape[1] > 1 and len(pair[0]) > 2 and all(np.ptp(side) > 0 for side in pair)
        memory = float(np.corrcoef(*pair)[0, 1]) if varies else None
        stuck = apart and (len(chains) == 1 or (memory or 0) > MEMORY_LIMIT)
        settled = None if rhat is None else not (stuck or _drifts(chains))
        rows.append((variable, quantity, float(chains.mean()), rhat, memory, settled))
    return pl.DataFrame(rows, schema=CONVERGENCE, orient="row")


def _rhat(chains: Array) -> tuple[float | None, bool]:
    """R-hat, and whether the chains are clearly apart."""
    from scipy.special import fdtrc

    count, length = chains.shape
    if length < 2 or not np.ptp(chains, axis=1).any():
        return None, False
    excess = length * chains.mean(axis=1).var(ddof=1) / chains.var(axis=1, ddof=1).mean()
    rhat = float(np.sqrt((length - 1 + excess) / length))
    return rhat, bool(rhat > RHAT_LIMIT and fdtrc(count - 1, count * (length - 1), excess) < CHANCE)


def _drifts(chains: Array) -> bool:
    """Whether the last sweep still moved all chains one way."""
    from scipy.special import stdtr

    moves = chains[:, -1] - chains[:, -2]
    if len(moves) < 2 or not np.ptp(moves):
        return False
    return bool(2 * stdtr(len(moves) - 1, -abs(moves.mean()) / moves.std(ddof=1) * len(moves) ** 0.5) < CHANCE)


def warn_if_unsettled(trace: Trace, iterations: int, notes: Notes) -> None:
    table = convergence(trace.table(), iterations)
    if names := table.filter(~pl.col("settled"))["variable"].unique(maintain_order=True).to_list():
        notes.warn(
            f"The imputations of {listing([repr(name) for name in names])} may not have converged; see "
            f"diagnostics(). Impute again with iterations={4 * iterations} (--iterations)."
        )
