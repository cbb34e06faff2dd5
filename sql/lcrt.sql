-- Model-robust standardization for longitudinal cluster-randomized trials, as DuckDB macros.
--
--     .read sql/lcrt.sql
--     FROM lcrt_unadjusted('trial', 'cluster', 'period', 'trt', 'y');
--
-- The macros are temporary: they work on a read-only database and end with the connection.
-- A table, view or CTE is passed by name, as is a column. Names are looked up, never pasted into SQL.
-- Each stage reads the one before it:
--
--     rows -> lcrt_cells -> lcrt_periods, lcrt_weights
--                        -> lcrt_replicates -> lcrt_jackknife -> lcrt_rubin
--
-- Names that start with lcrt__ are internal. Checks stand in HAVING or QUALIFY, so that they run
-- whichever columns a caller selects. So that no setting of the connection matters, every ordering states
-- its direction, every division is of doubles, and labels are compared through lcrt__key.

CREATE OR REPLACE TEMP MACRO lcrt__require(holds, message) AS
    CASE WHEN holds THEN true ELSE error(message) END;

-- A value as a double, with NaN as missing.
CREATE OR REPLACE TEMP MACRO lcrt__number(value) AS
    nullif(value::DOUBLE, 'NaN'::DOUBLE);

CREATE OR REPLACE TEMP MACRO lcrt__is_key(value) AS
    value IS NOT NULL AND NOT (typeof(value) IN ('FLOAT', 'DOUBLE') AND value::VARCHAR IN ('nan', '-nan'));

-- A value as text for a message, where two collations could not be combined.
CREATE OR REPLACE TEMP MACRO lcrt__shown(value) AS
    decode(encode(value::VARCHAR));

-- Text that compares character by character, whatever the column's or the connection's collation.
CREATE OR REPLACE TEMP MACRO lcrt__text(value) AS
    lcrt__shown(value) COLLATE "binary";

-- COLLATE applies only to text, and a label may be of any type. So text is told apart by its bytes.
CREATE OR REPLACE TEMP MACRO lcrt__bytes(value) AS
    CASE WHEN typeof(value) = 'VARCHAR' THEN encode(value::VARCHAR) END;

CREATE OR REPLACE TEMP MACRO lcrt__key(value) AS
    CASE WHEN value IS NOT NULL THEN {'bytes': lcrt__bytes(value), 'label': value} END;

CREATE OR REPLACE TEMP MACRO lcrt__position(estimand) AS
    CASE lcrt__text(estimand) WHEN 'h-iATE' THEN 1 WHEN 'h-cATE' THEN 2 WHEN 'v-iATE' THEN 3 WHEN 'v-cATE' THEN 4
                              ELSE 5 END;

-- An option that may be a column's name, a number or NULL, as the name or NULL.
CREATE OR REPLACE TEMP MACRO lcrt__name(option) AS
    CASE WHEN typeof(option) = 'VARCHAR' THEN option::VARCHAR END;

-- An optional column of a row. DuckDB binds both branches, so the unused one names any real column.
CREATE OR REPLACE TEMP MACRO lcrt__optional(source_row, name, stand_in, otherwise) AS
    CASE WHEN name IS NULL THEN otherwise
         ELSE lcrt__number(struct_extract(source_row, coalesce(name, stand_in))) END;

-- The only scan of the rows: sums for each cell, and what is needed to check them.
CREATE OR REPLACE TEMP MACRO lcrt__sums(
    tbl, cluster_column, period_column, trt_column, y_column, flag_column, trials_column, m0_column, m1_column
) AS TABLE
    WITH lcrt__rows AS (
        SELECT struct_extract(lcrt__row, cluster_column) AS cluster,
               struct_extract(lcrt__row, period_column) AS period,
               struct_extract(lcrt__row, trt_column) AS given_trt,
               lcrt__number(try_cast(struct_extract(lcrt__row, trt_column) AS DOUBLE)) AS trt,
               lcrt__number(struct_extract(lcrt__row, y_column)) AS y,
               lcrt__optional(lcrt__row, flag_column, trt_column, 0) AS flag,
               lcrt__optional(lcrt__row, trials_column, trt_column, 1) AS size,
               lcrt__optional(lcrt__row, m0_column, trt_column, 0) AS m0,
               lcrt__optional(lcrt__row, m1_column, trt_column, 0) AS m1
        FROM query_table(tbl) AS lcrt__row
    ), lcrt__marked AS (
        SELECT *, y IS NOT NULL AND size IS NOT NULL AND NOT (size = 0 AND y = 0) AS used FROM lcrt__rows
    )
    SELECT cluster, period,
           min(trt) AS lowest_trt, max(trt) AS highest_trt, max(flag) AS flag,
           count(*) FILTER (NOT used) AS dropped_rows,
           coalesce(sum(size) FILTER (used), 0) AS people,
           fsum(y) FILTER (used) AS y,
           fsum(m0 * size) FILTER (used) AS m0,
           fsum(m1 * size) FILTER (used) AS m1,
           min(CASE WHEN coalesce(trt NOT IN (0, 1), true) THEN lcrt__text(given_trt) END) AS odd_trt,
           min(size) FILTER (used AND (size <= 0 OR size <> floor(size) OR isinf(size))) AS odd_size,
           bool_and(coalesce(flag IN (0, 1), false)) AS flag_is_binary,
           bool_or(used AND trt IS NULL) AS lacks_trt,
           bool_or(used AND (m0 IS NULL OR m1 IS NULL)) AS lacks_prediction
    FROM lcrt__marked
    GROUP BY cluster, period, lcrt__bytes(cluster), lcrt__bytes(period);

-- One row for each cluster and period in the table:
--     cluster, period, trt, implementation, people, mean, dropped_rows, m0, m1
-- A row whose outcome is NULL or NaN counts in dropped_rows and nowhere else.
--   implementation  a 0/1 column marking implementation cells, or how many periods from a switch are
--   trials          a column of how many people a row stands for; the outcome is then their sum
--   m0, m1          columns of a person's predicted outcome under control and under treatment; without
--                   them both are 0, which gives the unadjusted estimator
CREATE OR REPLACE TEMP MACRO lcrt_cells(
    tbl, cluster_column, period_column, trt_column, y_column,
    implementation := NULL, trials := NULL, m0 := NULL, m1 := NULL
) AS TABLE
    WITH lcrt__timed AS (
        SELECT *,
               CASE WHEN lcrt__name(implementation) IS NULL THEN coalesce(implementation::DOUBLE, 0) ELSE 0 END AS span,
               dense_rank() OVER (ORDER BY lcrt__key(period) ASC NULLS LAST) AS time,
               highest_trt = 1 AND coalesce(lag(highest_trt IGNORE NULLS) OVER (
                   PARTITION BY lcrt__key(cluster) ORDER BY lcrt__key(period) ASC NULLS LAST), 0) = 0 AS switches
        FROM lcrt__sums(tbl, cluster_column, period_column, trt_column, y_column,
                        lcrt__name(implementation), trials, m0, m1)
    ), lcrt__flagged AS (
        SELECT *,
               format('cluster {}, period {}', lcrt__shown(cluster), lcrt__shown(period)) AS place,
               flag = 1 OR coalesce(coalesce(highest_trt, 1) = 1 AND time < span
                   + max(time) FILTER (switches) OVER (PARTITION BY lcrt__key(cluster) ORDER BY time ASC),
                   false) AS set_aside
        FROM lcrt__timed
    ), lcrt__judged AS (
        SELECT *, CASE
            WHEN NOT lcrt__is_key(cluster)
                THEN format('Column "{}" is missing in some rows. Fill it in, or filter them out.', cluster_column)
            WHEN NOT lcrt__is_key(period)
                THEN format('Column "{}" is missing in some rows. Fill it in, or filter them out.', period_column)
            WHEN (m0 IS NULL) <> (m1 IS NULL)
                THEN 'Give both prediction columns, m0 and m1, or neither.'
            WHEN span < 0 OR span <> floor(span)
                THEN format('implementation := {} must be a column''s name or a whole number of periods.', span)
            WHEN span > 0 AND typeof(period) = 'VARCHAR'
                THEN format('Counting implementation periods needs their order, and column "{}" is text. '
                            || 'Use a number, a date or an ENUM, or pass a 0/1 column.', period_column)
            WHEN NOT flag_is_binary
                THEN format('Column "{}" must be 0 or 1, and is not in {}.', implementation::VARCHAR, place)
            WHEN set_aside THEN NULL
            WHEN odd_trt IS NOT NULL
                THEN format('Treatment must be 0 or 1, but "{}" is {} in {}. Recode it.',
                            trt_column, lcrt__shown(odd_trt), place)
            WHEN lacks_trt
                THEN format('Treatment must be 0 or 1, but "{}" is missing in {}. Fill it in.', trt_column, place)
            WHEN lowest_trt <> highest_trt
                THEN format('Treatment is mixed: "{}" is not constant in {}. Correct it, or mark the cell as an '
                            || 'implementation period.', trt_column, place)
            WHEN odd_size IS NOT NULL
                THEN format('Column "{}" is {} in {}. It must be a whole number of people, and 0 only with an '
                            || 'outcome of 0.', trials::VARCHAR, odd_size, place)
            WHEN NOT isfinite(y)
                THEN format('Column "{}" is infinite in {}. Correct it, or set it to NULL.', y_column, place)
            WHEN lacks_prediction OR NOT isfinite(cell.m0 + cell.m1)
                THEN format('A prediction in "{}" or "{}" is missing or infinite in {}. Predict every row that '
                            || 'has an outcome.', m0::VARCHAR, m1::VARCHAR, place)
            END AS fault
        FROM lcrt__flagged AS cell
    )
    SELECT cluster, period, try_cast(highest_trt AS INTEGER) AS trt, set_aside AS implementation,
           people::BIGINT AS people, y / people AS mean, dropped_rows,
           cell.m0 / people AS m0, cell.m1 / people AS m1
    FROM lcrt__judged AS cell
    -- The window keeps a caller's filter from running first, and makes the fault reported always the same.
    QUALIFY lcrt__require(min(fault) OVER () IS NULL, min(lcrt__text(fault)) OVER ())
    ORDER BY lcrt__key(cluster) ASC, lcrt__key(period) ASC;

-- From lcrt_cells, one row for each period: period, treated_cells, control_cells, eligible.
-- A period is eligible when it holds both arms, not counting empty or implementation cells.
CREATE OR REPLACE TEMP MACRO lcrt_periods(cells) AS TABLE
    SELECT period,
           count(*) FILTER (trt = 1 AND people > 0 AND NOT implementation) AS treated_cells,
           count(*) FILTER (trt = 0 AND people > 0 AND NOT implementation) AS control_cells,
           treated_cells > 0 AND control_cells > 0 AS eligible
    FROM query_table(cells)
    GROUP BY period, lcrt__bytes(period)
    ORDER BY lcrt__key(period) ASC NULLS LAST;

-- The weights within each version of a trial: the whole of it, or what remains without one cluster.
CREATE OR REPLACE TEMP MACRO lcrt__weigh(versions, v_cate) AS TABLE
    WITH lcrt__eligible AS (
        SELECT *, people > 0 AND NOT implementation
                  AND count(DISTINCT trt) FILTER (people > 0 AND NOT implementation)
                      OVER (PARTITION BY lcrt__version, lcrt__key(period)) = 2 AS eligible
        FROM query_table(versions)
        QUALIFY lcrt__require(lcrt__text(v_cate) IN ('cell', 'period'), 'v_cate must be ''cell'' or ''period''.')
            AND lcrt__require(
                count(*) OVER (PARTITION BY lcrt__version, lcrt__key(cluster), lcrt__key(period)) = 1,
                format('Cluster {}, period {} has more than one row. Pass cells, as lcrt_cells makes them.',
                       lcrt__shown(cluster), lcrt__shown(period)))
    )
    SELECT *,
           if(eligible, people::DOUBLE, 0) AS "h-iATE",
           if(eligible, people::DOUBLE / sum(people) FILTER (eligible) OVER same_cluster, 0) AS "h-cATE",
           if(eligible, people::DOUBLE / sum(people) FILTER (eligible) OVER same_period, 0) AS "v-iATE",
           if(eligible, 1::DOUBLE / if(v_cate = 'cell', 1, count(*) FILTER (eligible) OVER same_period), 0) AS "v-cATE"
    FROM lcrt__eligible
    WINDOW same_cluster AS (PARTITION BY lcrt__version, lcrt__key(cluster)),
           same_period AS (PARTITION BY lcrt__version, lcrt__key(period));

-- The output of lcrt_cells, with `eligible` and each estimand's weight for the whole cell.
--   v_cate  with absent cells, whether each 'cell' or each 'period' has equal weight in v-cATE
CREATE OR REPLACE TEMP MACRO lcrt_weights(cells, v_cate := 'cell') AS TABLE
    WITH lcrt__whole AS (SELECT *, 0 AS lcrt__version FROM query_table(cells))
    SELECT * EXCLUDE (lcrt__version) FROM lcrt__weigh('lcrt__whole', v_cate)
    ORDER BY lcrt__key(cluster) ASC NULLS LAST, lcrt__key(period) ASC NULLS LAST;

-- From lcrt_cells: left_out, estimand, estimate, mu1, mu0. left_out is NULL for the whole trial.
--   scale  'difference', 'log_ratio' or 'log_odds_ratio'
--
-- Leaving a cluster out usually just takes its terms out of each period's sums. Only a cluster that is
-- alone in its arm in some period changes which periods are eligible, and so everyone's weights. There
-- are at most two of those for each period, and only for them is the trial weighted again.
CREATE OR REPLACE TEMP MACRO lcrt_replicates(cells, scale := 'difference', v_cate := 'cell') AS TABLE
    WITH lcrt__counted AS MATERIALIZED (
        -- From here on, clusters and periods are matched by number.
        SELECT cluster, period, trt, implementation, people, mean, m0, m1,
               dense_rank() OVER (ORDER BY lcrt__key(cluster) ASC NULLS LAST) AS unit,
               dense_rank() OVER (ORDER BY lcrt__key(period) ASC NULLS LAST) AS time,
               count(*) OVER (PARTITION BY lcrt__key(period), trt) = 1
                   AND count(DISTINCT trt) OVER (PARTITION BY lcrt__key(period)) = 2 AS alone
        FROM query_table(cells)
        WHERE people > 0 AND NOT implementation
    ), lcrt__fits AS MATERIALIZED (
        SELECT unit, any_value(cluster) AS left_out, if(bool_or(alone), unit, 0) AS lcrt__version
        FROM lcrt__counted GROUP BY unit
        UNION ALL SELECT 0, NULL, 0
    ), lcrt__versions AS (
        SELECT * FROM (SELECT DISTINCT lcrt__version FROM lcrt__fits), lcrt__counted
        WHERE unit <> lcrt__version
    ), lcrt__terms AS MATERIALIZED (
        -- Each cell's terms in the mean under each arm.
        SELECT lcrt__version, unit, time, estimand, arm, weight,
               weight * if(arm = 1, m1, m0) AS predicted,
               if(trt = arm, weight, 0) AS arm_weight,
               if(trt = arm, weight * (mean - if(arm = 1, m1, m0)), 0) AS residual
        FROM (FROM lcrt__weigh('lcrt__versions', v_cate) WHERE eligible)
             UNPIVOT (weight FOR estimand IN ("h-iATE", "h-cATE", "v-iATE", "v-cATE")),
             (VALUES (0), (1)) AS arms (arm)
    ), lcrt__totals AS (
        SELECT lcrt__version, time, estimand, arm, fsum(weight) AS weight, fsum(predicted) AS predicted,
               fsum(arm_weight) AS arm_weight, fsum(residual) AS residual
        FROM lcrt__terms GROUP BY ALL
    ), lcrt__by_period AS (
        SELECT fit.unit, total.estimand, total.arm,
               total.weight - coalesce(own.weight, 0) AS remaining,
               -- Where a weight is a share of its period, every period counts the same.
               if(total.estimand = 'v-iATE' OR (total.estimand = 'v-cATE' AND v_cate = 'period'), 1, remaining) AS share,
               (total.predicted - coalesce(own.predicted, 0)) / remaining
                   + (total.residual - coalesce(own.residual, 0)) / (total.arm_weight - coalesce(own.arm_weight, 0)) AS mu
        FROM lcrt__fits AS fit
        JOIN lcrt__totals AS total ON total.lcrt__version = fit.lcrt__version
        LEFT JOIN lcrt__terms AS own
            ON own.lcrt__version = fit.lcrt__version AND own.unit = fit.unit
            AND own.time = total.time AND own.estimand = total.estimand AND own.arm = total.arm
    ), lcrt__means AS (
        SELECT unit, estimand,
               fsum(share * mu) FILTER (arm = 1) / fsum(share) FILTER (arm = 1) AS mu1,
               fsum(share * mu) FILTER (arm = 0) / fsum(share) FILTER (arm = 0) AS mu0
        FROM lcrt__by_period GROUP BY unit, estimand
    ), lcrt__judged AS (
        -- A mean that is zero but for rounding is zero.
        SELECT fit.unit, fit.left_out, estimand, mu1, mu0,
               1e-10 * max(greatest(abs(mu1), abs(mu0))) OVER () AS zero, CASE
            WHEN lcrt__text(coalesce(scale, '')) NOT IN ('difference', 'log_ratio', 'log_odds_ratio')
                THEN 'scale must be ''difference'', ''log_ratio'' or ''log_odds_ratio''.'
            WHEN count(estimand) OVER () = 0
                THEN 'No period holds both arms, so treatment cannot be told from time. Check the treatment and '
                     || 'period columns, and that the table has rows with an outcome.'
            WHEN estimand IS NULL
                THEN format('Cluster {} is the only one in its arm in every period with both arms, so the jackknife '
                            || 'cannot leave it out. Each arm needs at least two clusters.', lcrt__shown(fit.left_out))
            WHEN scale <> 'difference' AND least(mu1, mu0) <= zero
                    OR scale = 'log_odds_ratio' AND greatest(mu1, mu0) >= 1 - zero
                THEN format('The {} means{} are {:.6g} and {:.6g}, but {} needs means {}. Use scale := ''difference''.',
                            estimand, coalesce(' without cluster ' || lcrt__shown(fit.left_out), ''), mu1, mu0, scale,
                            if(scale = 'log_ratio', 'above 0', 'between 0 and 1'))
            END AS fault
        FROM lcrt__fits AS fit LEFT JOIN lcrt__means AS found ON found.unit = fit.unit
    )
    SELECT left_out, estimand,
           CASE WHEN fault IS NOT NULL THEN NULL
                WHEN scale = 'difference' THEN mu1 - mu0
                WHEN scale = 'log_ratio' THEN ln(mu1 / mu0)
                ELSE ln(mu1 / (1 - mu1)) - ln(mu0 / (1 - mu0)) END AS estimate,
           mu1, mu0
    FROM lcrt__judged
    QUALIFY lcrt__require(min(fault) OVER () IS NULL, min(lcrt__text(fault)) OVER ())
    ORDER BY unit ASC, lcrt__position(estimand) ASC;

-- From a table of left_out, estimand and estimate, such as lcrt_replicates: estimand, estimate, se, df.
CREATE OR REPLACE TEMP MACRO lcrt_jackknife(replicates) AS TABLE
    SELECT estimand,
           any_value(fit.estimate) FILTER (left_out IS NULL) AS estimate,
           sqrt(var_pop(fit.estimate) FILTER (left_out IS NOT NULL) * (count(left_out) - 1)) AS se,
           count(left_out) - 1 AS df
    FROM query_table(replicates) AS fit
    GROUP BY estimand, lcrt__bytes(estimand)
    HAVING lcrt__require(
        count(*) = count(DISTINCT lcrt__key(left_out)) + 1 AND count(*) = count(left_out) + 1
            AND count(left_out) >= 2 AND bool_and(coalesce(isfinite(fit.estimate), false)),
        format('{} needs one finite estimate for the whole trial (left_out NULL), and one for each of at least '
               || 'two left-out clusters.', lcrt__shown(estimand)))
    ORDER BY lcrt__position(estimand) ASC, lcrt__key(estimand) ASC NULLS LAST;

-- The estimator augmented by your own predictions under control (m0) and treatment (m1):
--     estimand, estimate, se, df
-- The predictions are the same in every replicate, so se takes no account of having fitted them.
CREATE OR REPLACE TEMP MACRO lcrt_augmented(
    tbl, cluster_column, period_column, trt_column, y_column, m0_column, m1_column,
    implementation := NULL, trials := NULL, scale := 'difference', v_cate := 'cell'
) AS TABLE
    WITH lcrt__cells AS MATERIALIZED (
        FROM lcrt_cells(tbl, cluster_column, period_column, trt_column, y_column,
                        implementation := implementation, trials := trials, m0 := m0_column, m1 := m1_column)
    ), lcrt__replicates AS MATERIALIZED (
        FROM lcrt_replicates('lcrt__cells', scale := scale, v_cate := v_cate)
    )
    FROM lcrt_jackknife('lcrt__replicates');

-- The unadjusted estimator with its leave-one-cluster-out jackknife: estimand, estimate, se, df.
CREATE OR REPLACE TEMP MACRO lcrt_unadjusted(
    tbl, cluster_column, period_column, trt_column, y_column,
    implementation := NULL, trials := NULL, scale := 'difference', v_cate := 'cell'
) AS TABLE
    FROM lcrt_augmented(tbl, cluster_column, period_column, trt_column, y_column, NULL, NULL,
                        implementation := implementation, trials := trials, scale := scale, v_cate := v_cate);

-- Rubin's rules, with the degrees of freedom of Barnard and Rubin (1999). `results` holds estimand,
-- estimate, se and df once for each imputation. Returns estimand, estimate, se, df, fmi, riv, mc_error.
CREATE OR REPLACE TEMP MACRO lcrt_rubin(results) AS TABLE
    WITH lcrt__moments AS (
        SELECT estimand, count(*)::DOUBLE AS m, avg(estimate) AS pooled, min(df)::DOUBLE AS complete_df,
               avg(se * se) AS within, var_samp(estimate) AS spread
        FROM query_table(results)
        GROUP BY estimand, lcrt__bytes(estimand)
        HAVING lcrt__require(
            count(*) >= 2 AND min(df) = max(df)
                AND bool_and(coalesce(isfinite(estimate + se + df) AND se >= 0 AND df > 0, false)),
            format('{} needs a finite estimate, se and the same df in each of at least two imputations.',
                   lcrt__shown(estimand)))
    ), lcrt__shares AS (
        SELECT *, (1 + 1 / m) * spread AS added,
               if(added = 0, 0, added / (within + added)) AS share,
               (complete_df + 1) / (complete_df + 3) * complete_df * (1 - share) AS observed_df
        FROM lcrt__moments
    )
    SELECT estimand, pooled AS estimate, sqrt(within + added) AS se,
           observed_df / (1 + observed_df * share * share / (m - 1)) AS df,
           share + (1 - share) * 2 / (df + 3) AS fmi,
           CASE WHEN added = 0 THEN 0 WHEN within = 0 THEN 'inf'::DOUBLE ELSE added / within END AS riv,
           sqrt(spread / m) AS mc_error
    FROM lcrt__shares
    ORDER BY lcrt__position(estimand) ASC, lcrt__key(estimand) ASC NULLS LAST;
