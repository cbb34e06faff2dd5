"""What "miceforest" adds to the mixed model: residuals drawn from donors whom a random forest finds alike.

A forest alone cannot extrapolate to those who left, and knows nothing of the uncertainty in a cluster's effect,
so its intervals are too short. The mixed model carries both. Matching its residuals adds the curves, interactions
and shape that a line misses.
"""

import numpy as np

from lcrt_std.common.arrays import Array
from lcrt_std.imputation.rows.visits import group_means

FEWEST_DONORS, MOST_DONORS = 60, 50_000
CANDIDATES = 10
# Donors are matched on predictions that have seen them, so smaller leaves would shrink the imputed spread.
LEAF = 30
FOREST = {
    "num_iterations": 16,
    "num_leaves": 64,
    "max_bin": 63,
    # A seed must give the same trees on any number of cores.
    "num_threads": 1,
    "force_col_wise": True,
    "deterministic": True,
}


def matched_residuals(residuals: Array, arm: Array, donors: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """Standardized residuals for the `wanted`. They and the `donors` are rows of features; `arm` is the donors'.

    The `residuals` must be those of the best estimates: from a draw's, the forest would learn to undo the draw.
    """
    import pandas as pd
    from miceforest import ImputationKernel

    if len(donors) < FEWEST_DONORS or not len(wanted):
        return rng.standard_normal(len(wanted))
    if len(donors) > MOST_DONORS:
        chosen = np.sort(rng.choice(len(donors), MOST_DONORS, replace=False))
        residuals, arm, donors = residuals[chosen], arm[chosen], donors[chosen]
    # Otherwise the donors' chance mean in each arm would pass into every imputed value.
    residuals = residuals - group_means(residuals, arm)[arm]
    target = np.concatenate([residuals / (residuals.std() or 1.0), np.full(len(wanted), np.nan)])
    # The random column breaks ties, which would give everyone in a leaf the same few donors.
    table = np.column_stack([target, rng.random(len(target)), np.vstack([donors, wanted])])
    kernel = ImputationKernel(
        pd.DataFrame(table, columns=[f"v{k}" for k in range(table.shape[1])]),
        variable_schema=["v0"],
        mean_match_candidates=CANDIDATES,
        initialize_empty=True,
        copy_data=False,
        random_state=int(rng.integers(2**31 - 1)),
    )
    kernel.mice(1, min_data_in_leaf=min(LEAF, len(donors) // 6), **FOREST)
    return kernel["v0", 1, 0].to_numpy(float)
