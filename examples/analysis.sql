-- An analysis with no Python. From the top of the repository: duckdb < examples/analysis.sql
.read sql/lcrt.sql

CREATE TEMP TABLE trial AS FROM 'examples/trial.csv';

-- Which periods hold both arms, and the first cluster's weights.
CREATE TEMP TABLE cells AS FROM lcrt_cells('trial', 'cluster', 'period', 'trt', 'y');
FROM lcrt_periods('cells');
SELECT period, trt, people, "h-iATE", "h-cATE", "v-iATE", "v-cATE" FROM lcrt_weights('cells') WHERE cluster = 1;

-- A prognostic score for each person, here a regression on x2 in the period before any rollout.
CREATE TEMP VIEW scored AS
SELECT trial.*, intercept + slope * x2 AS score
FROM trial, (SELECT regr_intercept(y, x2) AS intercept, regr_slope(y, x2) AS slope FROM trial WHERE period = 1);

WITH results AS (
    SELECT 'unadjusted' AS estimator, * FROM lcrt_unadjusted('trial', 'cluster', 'period', 'trt', 'y')
    UNION ALL
    SELECT 'augmented', * FROM lcrt_augmented('scored', 'cluster', 'period', 'trt', 'y', 'score', 'score')
)
FROM lcrt_intervals('results')
UNION ALL BY NAME
SELECT 'adjusted' AS estimator, * FROM lcrt_adjusted('trial', 'cluster', 'period', 'trt', 'y', ['x1', 'x2'])
ORDER BY estimand, estimator DESC;
