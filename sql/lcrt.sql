-- Model-robust standardization for longitudinal cluster-randomized trials, as DuckDB macros.
--
--     .read sql/lcrt.sql
--     FROM lcrt_unadjusted('trial', 'cluster', 'period', 'trt', 'y');
--     FROM lcrt_adjusted('trial', 'cluster', 'period', 'trt', 'y', ['age', 'sex']);
--
-- The macros are temporary: they work on a read-only database and end with the connection.
-- A table, view or CTE is passed by name, as is a column. Names are looked up or quoted, never run as SQL.
-- Each stage reads the one before it:
--
--     rows -> lcrt_cells -> lcrt_periods, lcrt_weights
--                        -> lcrt_replicates -> lcrt_jackknife -> lcrt_rubin -> lcrt_intervals
--
-- Names that start with lcrt__ are internal. Checks stand in HAVING or QUALIFY, so that they run
-- whichever columns a caller selects. So that no setting of the connection matters, every ordering states
-- its direction, every division is of doubles, and labels are compared through lcrt__key.

CREATE OR REPLACE TEMP MACRO lcrt__require(holds, message) AS
    CASE WHEN holds THEN true ELSE error(message) END;

-- Parquet's statistics leave NaN out, so DuckDB takes a plain test for it as false. nextafter hides them.
CREATE OR REPLACE TEMP MACRO lcrt__is_nan(value) AS
    isnan(nextafter(value, 0));

-- A value as a double, with NaN as missing.
CREATE OR REPLACE TEMP MACRO lcrt__number(value) AS
    CASE WHEN NOT lcrt__is_nan(value::DOUBLE) THEN value::DOUBLE END;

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

CREATE OR REPLACE TEMP MACRO lcrt__trimmed(value) AS
    encode(trim(decode(lcrt__bytes(value))));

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

-- Sums for each cell, and what is needed to check them. A row stands for `copies` rows, with their total outcome.
CREATE OR REPLACE TEMP MACRO lcrt__sums(marked) AS TABLE
    SELECT cluster, period,
           min(trt) AS lowest_trt, max(trt) AS highest_trt, max(flag) AS flag,
           sum(if(used, 0, copies))::BIGINT AS dropped_rows,
           coalesce(sum(size * copies) FILTER (used), 0) AS people,
           fsum(y) FILTER (used) AS y,
           fsum(m0 * size) FILTER (used) AS m0,
           fsum(m1 * size) FILTER (used) AS m1,
           min(CASE WHEN coalesce(trt NOT IN (0, 1), true) THEN lcrt__text(given_trt) END) AS odd_trt,
           min(size) FILTER (used AND (size <= 0 OR size <> floor(size) OR isinf(size))) AS odd_size,
           bool_and(coalesce(flag IN (0, 1), false)) AS flag_is_binary,
           bool_or(used AND trt IS NULL) AS lacks_trt,
           bool_or(used AND (m0 IS NULL OR m1 IS NULL)) AS lacks_prediction
    FROM query_table(marked)
    GROUP BY cluster, period, lcrt__bytes(cluster), lcrt__bytes(period);

-- The checked cells of the rows that lcrt__sums takes. The columns' names are for the messages.
CREATE OR REPLACE TEMP MACRO lcrt__check_cells(
    marked, cluster_column, period_column, trt_column, y_column, implementation, trials, m0, m1
) AS TABLE
    WITH lcrt__timed AS (
        SELECT *,
               CASE WHEN lcrt__name(implementation) IS NULL THEN coalesce(implementation::DOUBLE, 0) ELSE 0 END AS span,
               dense_rank() OVER (ORDER BY lcrt__key(period) ASC NULLS LAST) AS time,
               highest_trt = 1 AND coalesce(lag(highest_trt IGNORE NULLS) OVER (
                   PARTITION BY lcrt__key(cluster) ORDER BY lcrt__key(period) ASC NULLS LAST), 0) = 0 AS switches
        FROM lcrt__sums(marked)
    ), lcrt__flagged AS (
        SELECT *,
               format('cluster {}, period {}', lcrt__shown(cluster), lcrt__shown(period)) AS place,
               flag = 1 OR coalesce(coalesce(highest_trt, 1) = 1 AND time < span
                   + max(time) FILTER (switches) OVER (PARTITION BY lcrt__key(cluster) ORDER BY time ASC),
                   false) AS set_aside
        FROM lcrt__timed
    ), lcrt__judged AS (
        SELECT *, CASE
            WHEN NOT lcrt__is_key(cluster) OR lcrt__trimmed(cluster) = ''::BLOB
                THEN format('Column "{}" is missing in some rows. Fill it in, or filter them out.', cluster_column)
            WHEN NOT lcrt__is_key(period) OR lcrt__trimmed(period) = ''::BLOB
                THEN format('Column "{}" is missing in some rows. Fill it in, or filter them out.', period_column)
            WHEN min(lcrt__bytes(cluster)) OVER (PARTITION BY lcrt__trimmed(cluster)) <> lcrt__bytes(cluster)
                THEN format('Column "{}" holds "{}" with and without spaces around it. Apply trim() to it.',
                            cluster_column, trim(lcrt__shown(cluster)))
            WHEN min(lcrt__bytes(period)) OVER (PARTITION BY lcrt__trimmed(period)) <> lcrt__bytes(period)
                THEN format('Column "{}" holds "{}" with and without spaces around it. Apply trim() to it.',
                            period_column, trim(lcrt__shown(period)))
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
    WITH lcrt__rows AS (
        SELECT struct_extract(lcrt__row, cluster_column) AS cluster,
               struct_extract(lcrt__row, period_column) AS period,
               struct_extract(lcrt__row, trt_column) AS given_trt,
               lcrt__number(try_cast(struct_extract(lcrt__row, trt_column) AS DOUBLE)) AS trt,
               lcrt__number(struct_extract(lcrt__row, y_column)) AS y,
               lcrt__optional(lcrt__row, lcrt__name(implementation), trt_column, 0) AS flag,
               lcrt__optional(lcrt__row, trials, trt_column, 1) AS size,
               lcrt__optional(lcrt__row, m0, trt_column, 0) AS m0,
               lcrt__optional(lcrt__row, m1, trt_column, 0) AS m1
        FROM query_table(tbl) AS lcrt__row
    ), lcrt__marked AS (
        SELECT *, 1 AS copies, y IS NOT NULL AND size IS NOT NULL AND NOT (size = 0 AND y = 0) AS used FROM lcrt__rows
    )
    FROM lcrt__check_cells('lcrt__marked', cluster_column, period_column, trt_column, y_column,
                     implementation, trials, m0, m1);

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

-- The cells that count. From here on, clusters and periods are matched by number: `unit` and `time`.
CREATE OR REPLACE TEMP MACRO lcrt__number_cells(cells) AS TABLE
    SELECT cluster, period, trt, implementation, people, mean, m0, m1,
           dense_rank() OVER (ORDER BY lcrt__key(cluster) ASC NULLS LAST) AS unit,
           dense_rank() OVER (ORDER BY lcrt__key(period) ASC NULLS LAST) AS time,
           count(*) OVER (PARTITION BY lcrt__key(period), trt) = 1
               AND count(DISTINCT trt) OVER (PARTITION BY lcrt__key(period)) = 2 AS alone
    FROM query_table(cells)
    WHERE people > 0 AND NOT implementation;

CREATE OR REPLACE TEMP MACRO lcrt__dot(x, slopes) AS
    coalesce(list_dot_product(x, slopes), 0);

CREATE OR REPLACE TEMP MACRO lcrt__range_fault(what, left_out, mu1, mu0, scale, zero) AS
    CASE WHEN scale <> 'difference' AND least(mu1, mu0) <= zero
             OR scale = 'log_odds_ratio' AND greatest(mu1, mu0) >= 1 - zero
         THEN format('The {} means{} are {:.6g} and {:.6g}, but {} needs means {}. Use scale := ''difference''.',
                     what, coalesce(' without cluster ' || lcrt__shown(left_out), ''), mu1, mu0, scale,
                     if(scale = 'log_ratio', 'above 0', 'between 0 and 1')) END;

-- The replicates of numbered `cells`, each with a list `x` of covariates' means. `models` has each left-out unit's
-- `slopes` on them, and unit 0 is the whole trial. Without covariates, x is NULL and `models` is empty.
--
-- Leaving a cluster out usually just takes its terms out of each period's sums. Only a cluster that is
-- alone in its arm in some period changes which periods are eligible, and so everyone's weights. There
-- are at most two of those for each period, and only for them is the trial weighted again.
CREATE OR REPLACE TEMP MACRO lcrt__leave_out(cells, models, scale, v_cate) AS TABLE
    WITH lcrt__counted AS MATERIALIZED (
        FROM query_table(cells)
    ), lcrt__fits AS MATERIALIZED (
        SELECT unit, any_value(cluster) AS left_out, if(bool_or(alone), unit, 0) AS lcrt__version
        FROM lcrt__counted GROUP BY unit
        UNION ALL SELECT 0, NULL, 0
    ), lcrt__versions AS (
        SELECT * FROM (SELECT DISTINCT lcrt__version FROM lcrt__fits), lcrt__counted
        WHERE unit <> lcrt__version
    ), lcrt__terms AS MATERIALIZED (
        -- Each cell's terms in the mean under each arm.
        SELECT lcrt__version, unit, time, estimand, arm, weight, x,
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
    ), lcrt__covariate_totals AS (
        SELECT lcrt__version, time, estimand, arm,
               list(x ORDER BY place ASC) AS x, list(arm_x ORDER BY place ASC) AS arm_x
        FROM (SELECT lcrt__version, time, estimand, arm, place,
                     fsum(weight * value) AS x, fsum(arm_weight * value) AS arm_x
              FROM (SELECT *, unnest(x) AS value, generate_subscripts(x, 1) AS place FROM lcrt__terms)
              GROUP BY lcrt__version, time, estimand, arm, place)
        GROUP BY lcrt__version, time, estimand, arm
    ), lcrt__by_period AS (
        SELECT fit.unit, total.estimand, total.arm,
               total.weight - coalesce(own.weight, 0) AS remaining,
               total.arm_weight - coalesce(own.arm_weight, 0) AS arm_remaining,
               -- Where a weight is a share of its period, every period counts the same.
               if(total.estimand = 'v-iATE' OR total.estimand = 'v-cATE' AND v_cate = 'period', 1, remaining) AS share,
               (total.predicted - coalesce(own.predicted, 0)) / remaining
                   + (total.residual - coalesce(own.residual, 0)) / arm_remaining AS mu,
               -- The model's period and treatment effects cancel between its predictions and its residuals.
               lcrt__dot(own.x, slopes) AS own_score,
               (lcrt__dot(sums.x, slopes) - coalesce(own.weight, 0) * own_score) / remaining
                   - (lcrt__dot(sums.arm_x, slopes) - coalesce(own.arm_weight, 0) * own_score) / arm_remaining AS shift
        FROM lcrt__fits AS fit
        JOIN lcrt__totals AS total ON total.lcrt__version = fit.lcrt__version
        LEFT JOIN query_table(models) AS model ON model.unit = fit.unit
        LEFT JOIN lcrt__covariate_totals AS sums
            ON sums.lcrt__version = total.lcrt__version
            AND sums.time = total.time AND sums.estimand = total.estimand AND sums.arm = total.arm
        LEFT JOIN lcrt__terms AS own
            ON own.lcrt__version = fit.lcrt__version AND own.unit = fit.unit
            AND own.time = total.time AND own.estimand = total.estimand AND own.arm = total.arm
    ), lcrt__means AS (
        SELECT unit, estimand,
               fsum(share * mu * arm) / fsum(share * arm) AS plain1,
               fsum(share * mu * (1 - arm)) / fsum(share * arm) AS plain0,
               plain1 + fsum(share * shift * arm) / fsum(share * arm) AS mu1,
               plain0 + fsum(share * shift * (1 - arm)) / fsum(share * arm) AS mu0
        FROM lcrt__by_period GROUP BY unit, estimand
    ), lcrt__judged AS (
        -- A mean that is zero but for rounding is zero.
        SELECT fit.unit, fit.left_out, estimand, mu1, mu0,
               max(greatest(abs(mu1), abs(mu0))) OVER () AS largest, 1e-10 * largest AS zero, CASE
            WHEN lcrt__text(coalesce(scale, '')) NOT IN ('difference', 'log_ratio', 'log_odds_ratio')
                THEN 'scale must be ''difference'', ''log_ratio'' or ''log_odds_ratio''.'
            WHEN count(estimand) OVER () = 0
                THEN 'No period holds both arms, so treatment cannot be told from time. Check the treatment and '
                     || 'period columns, and that the table has rows with an outcome.'
            WHEN estimand IS NULL
                THEN format('Cluster {} is the only one in its arm in every period with both arms, so the jackknife '
                            || 'cannot leave it out. Each arm needs at least two clusters.', lcrt__shown(fit.left_out))
            ELSE coalesce(lcrt__range_fault(estimand, fit.left_out, plain1, plain0, scale, zero),
                          lcrt__range_fault('adjusted ' || estimand, fit.left_out, mu1, mu0, scale, zero))
            END AS fault
        FROM lcrt__fits AS fit LEFT JOIN lcrt__means AS found ON found.unit = fit.unit
    ), lcrt__effects AS (
        SELECT *, CASE WHEN fault IS NOT NULL THEN NULL
                       WHEN scale = 'difference' THEN mu1 - mu0
                       WHEN scale = 'log_ratio' THEN ln(mu1 / mu0)
                       ELSE ln(mu1 / (1 - mu1)) - ln(mu0 / (1 - mu0)) END AS effect
        FROM lcrt__judged
    )
    -- Replicates that differ only by rounding are equal, or that noise would be given a p-value.
    SELECT left_out, estimand,
           if(max(effect) OVER same - min(effect) OVER same <= 1e-14 * if(scale = 'difference', largest, 1),
              max(effect) FILTER (unit = 0) OVER same, effect) AS estimate,
           mu1, mu0
    FROM lcrt__effects
    WINDOW same AS (PARTITION BY estimand)
    QUALIFY lcrt__require(min(fault) OVER () IS NULL, min(lcrt__text(fault)) OVER ())
    ORDER BY unit ASC, lcrt__position(estimand) ASC;

-- From lcrt_cells: left_out, estimand, estimate, mu1, mu0. left_out is NULL for the whole trial.
--   scale  'difference', 'log_ratio' or 'log_odds_ratio'
CREATE OR REPLACE TEMP MACRO lcrt_replicates(cells, scale := 'difference', v_cate := 'cell') AS TABLE
    WITH lcrt__numbered AS (SELECT *, NULL::DOUBLE[] AS x FROM lcrt__number_cells(cells)),
         lcrt__models AS (SELECT 0 AS unit, NULL::DOUBLE[] AS slopes WHERE false)
    FROM lcrt__leave_out('lcrt__numbered', 'lcrt__models', scale, v_cate);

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

-- Student's t distribution. With s = df / 2 * ln(1 + t^2 / df), the two tails beyond t hold
-- exp(-s) * J(s) / J(0), where J(s) is the integral over v > 0 of exp(-v) * lcrt__t_kernel(s + v, df).
-- Nothing is subtracted, so the smallest p-values keep their digits.

-- (1 - exp(-2 s / df)) ^ -1/2, in a form that is accurate near 0.
CREATE OR REPLACE TEMP MACRO lcrt__t_kernel(s, df) AS
    sqrt(0.5 + 0.5 / tanh(s / df));

-- J(s) times a constant, by the trapezoid rule in ln(v), whose error at this step is below rounding.
CREATE OR REPLACE TEMP MACRO lcrt__t_integral(s, df) AS
    list_sum(list_transform(list_transform(range(-300, 17), lambda step: exp(step::DOUBLE / 4)),
                            lambda v: v * exp(-v) * lcrt__t_kernel(s + v, df)));

-- `results` with lower, upper and p_value, from its estimate, se and df. The p-value is two-sided, and NULL if se is 0.
CREATE OR REPLACE TEMP MACRO lcrt_intervals(results, confidence := 0.95) AS TABLE
    WITH lcrt__given AS (
        SELECT COLUMNS(lambda name: lcrt__text(lower(name)) NOT IN ('lower', 'upper', 'p_value')),
               -- Beyond 1e20 degrees of freedom, t is normal.
               least(df::DOUBLE, 1e20) AS lcrt__df,
               pow(estimate::DOUBLE / nullif(se::DOUBLE, 0), 2) / lcrt__df AS lcrt__ratio,
               lcrt__df / 2 * if(lcrt__ratio < 1, 2 * atanh(least(lcrt__ratio, 1) / (2 + lcrt__ratio)),
                                 ln(1 + lcrt__ratio)) AS lcrt__s,
               lcrt__t_integral(0, lcrt__df) AS lcrt__whole,
               CASE WHEN confidence > 0 AND confidence < 1 THEN 1 - confidence::DOUBLE END AS lcrt__alpha
        FROM query_table(results)
        WHERE lcrt__require(lcrt__alpha IS NOT NULL, 'confidence must be between 0 and 1, such as 0.95.')
          AND lcrt__require(
              isfinite(estimate::DOUBLE + se) AND se >= 0 AND lcrt__number(df) > 0,
              format('An interval needs a finite estimate, a finite se >= 0 and df > 0, not {}, {} and {}.',
                     coalesce(lcrt__shown(estimate), 'NULL'), coalesce(lcrt__shown(se), 'NULL'),
                     coalesce(lcrt__shown(df), 'NULL')))
    ), lcrt__solved AS (
        -- Newton's method for the critical s. The log of the tails is convex in s, so from below it cannot overshoot.
        SELECT *, list_reduce(
                   list_resize([1e-40], 25, 0),
                   lambda s, _: s + (ln(lcrt__t_integral(s, lcrt__df) / lcrt__whole / lcrt__alpha) - s)
                                    * lcrt__t_integral(s, lcrt__df) / 4 / lcrt__t_kernel(s, lcrt__df)
               ) / lcrt__df AS lcrt__critical,
               se * sqrt(2 * lcrt__df * exp(lcrt__critical) * sinh(lcrt__critical)) AS lcrt__margin
        FROM lcrt__given
    )
    SELECT * EXCLUDE (lcrt__df, lcrt__ratio, lcrt__s, lcrt__whole, lcrt__alpha, lcrt__critical, lcrt__margin),
           estimate - lcrt__margin AS lower, estimate + lcrt__margin AS upper,
           exp(-lcrt__s) * lcrt__t_integral(lcrt__s, lcrt__df) / lcrt__whole AS p_value
    FROM lcrt__solved;

-- The adjusted estimator. Its variables are numbered: 1 is the treatment, then come the covariates, and last the
-- outcome. A matrix of them is a list of its rows, end to end.

CREATE OR REPLACE TEMP MACRO lcrt__is_large(value) AS
    abs(value) >= 1048576;

-- A large value rounded to 14 bits (by Veltkamp's splitting), and otherwise 0.
CREATE OR REPLACE TEMP MACRO lcrt__base(value) AS
    if(lcrt__is_large(value), value * 549755813889 - (value * 549755813889 - value), 0);

CREATE OR REPLACE TEMP MACRO lcrt__variable(value, is_covariate) AS
    CASE WHEN NOT is_covariate OR regexp_full_match(
                  lcrt__text(typeof(value)),
                  'U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER|FLOAT|DOUBLE|DECIMAL[(0-9,)]*|BOOLEAN')
         THEN try_cast(value AS DOUBLE)
         ELSE error(format('Column "{}" is {}, but a covariate must be a number or a boolean. Cast it, or give each of '
                           || 'its levels but one a 0/1 column.', alias(value), typeof(value))) END;

CREATE OR REPLACE TEMP MACRO lcrt__same(one, other) AS
    one = other AND lcrt__bytes(one) IS NOT DISTINCT FROM lcrt__bytes(other);

CREATE OR REPLACE TEMP MACRO lcrt__column(name) AS
    'lcrt__row."' || replace(lcrt__text(name), '"', '""') || '"';

-- 1, 2, ... for the items of a list. A lambda's own index starts at 0 under some settings.
CREATE OR REPLACE TEMP MACRO lcrt__places(items) AS
    range(1, len(items) + 1);

-- `template` for each of `names`, with {0} as its number and {1} as its column.
CREATE OR REPLACE TEMP MACRO lcrt__each(names, template, separator) AS
    list_reduce(list_transform(lcrt__places(names), lambda a: format(template, a, lcrt__column(names[a]))),
                lambda earlier, next: earlier || separator || next);

-- The only scan of the rows, as text, because the number of its sums depends on the number of `variables`.
-- Whatever is checked is a key, so that the checks run on the groups and not on the rows.
--
-- Sums of values far from zero lose digits, and no centre is known before the scan. So a row with a large value is
-- summed twice: as it is, and `reduced` by each value's lcrt__base. The second serves where a group has one base.
CREATE OR REPLACE TEMP MACRO lcrt__scan_query(cluster_column, period_column, variables, flag_column, trials_column) AS
    format('WITH lcrt__read AS (
                SELECT {0} AS cluster, {1} AS period, {2} AS given_trt, {3}::DOUBLE AS flag, {4}::DOUBLE AS size,
                       {5}::DOUBLE AS y, {6}
                FROM lcrt__source AS lcrt__row
            ), lcrt__measured AS (
                -- The magnitude is NULL or NaN if any value is.
                SELECT *, abs(size) + {8} AS magnitude,
                       coalesce(NOT lcrt__is_nan(magnitude), false) AND NOT (size = 0 AND y = 0) AS used
                FROM (SELECT * REPLACE (if(size > 1, y / size, y) AS v{7}) FROM lcrt__read)
            ), lcrt__twice AS (
                SELECT *, {9} FROM lcrt__measured
                JOIN (SELECT unnest([false, true]) AS reduced) ON NOT reduced OR lcrt__is_large(magnitude)
            )
            SELECT cluster, period, given_trt, flag, size, used, reduced, count(*) AS copies,
                   [{10}] AS sums, [{11}]::DOUBLE[] AS covariances
            FROM lcrt__twice
            GROUP BY cluster, period, lcrt__bytes(cluster), lcrt__bytes(period), given_trt, flag, size, used, reduced',
        lcrt__column(cluster_column), lcrt__column(period_column), lcrt__column(variables[1]),
        coalesce(lcrt__column(flag_column), '0'), coalesce(lcrt__column(trials_column), '1'),
        lcrt__column(variables[-1]),
        lcrt__each(variables, 'lcrt__variable({1}, {0} NOT IN (1, ' || len(variables) || ')) AS v{0}', ', '),
        len(variables),
        lcrt__each(variables, 'abs(v{0})', ' + '),
        lcrt__each(variables, 'if(reduced, v{0} - lcrt__base(v{0}), v{0}) AS w{0}', ', '),
        lcrt__each(variables, 'fsum(w{0})', ', '),
        list_reduce(flatten(list_transform(lcrt__places(variables), lambda a:
                    list_transform(lcrt__places(variables), lambda b:
                        -- The treatment is constant in a group, and the outcome's own square is not needed.
                        if(least(a, b) IN (1, len(variables)), '0',
                           format('covar_pop(w{}, w{})', least(a, b), greatest(a, b)))))),
                    lambda earlier, next: earlier || ', ' || next));

-- From the scan's groups, each a `part` of a cell, one row for each group and variable `a`. Means are measured from
-- their period's median, which no one cluster can move far, so a replicate keeps its digits whichever is left out.
CREATE OR REPLACE TEMP MACRO lcrt__centre(groups, width) AS TABLE
    WITH lcrt__long AS MATERIALIZED (
        SELECT part, unit, time, trt, a, copies * size AS people, sums[a] / copies AS mean,
               covariances[(a - 1) * width + 1 : a * width] AS covariance,
               reduced_covariances[(a - 1) * width + 1 : a * width] AS reduced_covariance,
               -- No value is further than this from the mean.
               sqrt(copies * abs(covariance[a])) + 1e-12 * abs(mean) AS reach,
               reduced_sums IS NOT NULL AND lcrt__base(mean - reach) = lcrt__base(mean + reach) AS has_base,
               if(has_base, reduced_sums[a] / copies, mean) AS above_base,
               if(has_base, reduced_covariance[a], covariance[a]) AS variance
        FROM query_table(groups), range(1, width + 1) AS places (a)
    )
    SELECT part, unit, time, trt, a, people, mean, has_base, covariance, reduced_covariance,
           variance > pow(1e-15 * above_base, 2) OR a = width AS varies,
           (if(has_base, lcrt__base(mean), 0) - centre) + above_base AS deviation,
           people * (pow(mean - middle, 2) + variance + 1e-18 * above_base * above_base) AS spread,
           people * above_base * above_base AS square
    FROM lcrt__long
    JOIN (SELECT time, a, quantile_disc(mean, 0.5) AS centre FROM lcrt__long GROUP BY time, a) USING (time, a)
    JOIN (SELECT a, quantile_disc(mean, 0.5) AS middle FROM lcrt__long GROUP BY a) USING (a);

-- For each left-out unit, and unit 0 for the whole trial, from lcrt__centre:
--   gram       the variables' sums of squares and products about their periods' means
--   distances  how many standard deviations each lies from its base, which sets the scan's rounding
--   floors     the sum of squares at which each is aliased: 1e-10 of its own, or what rounding could leave
-- The other clusters are added up. Subtracting one from the total would lose them if it had far larger values.
CREATE OR REPLACE TEMP MACRO lcrt__grams(centred) AS TABLE
    WITH lcrt__own_products AS (
        SELECT unit, one.a, other.a AS b,
               sum(one.people * (one.deviation * other.deviation + CASE
                   WHEN NOT (one.varies AND other.varies) THEN 0
                   WHEN one.has_base AND other.has_base THEN one.reduced_covariance[other.a]
                   ELSE one.covariance[other.a] END)) AS product,
               sum(one.spread) AS spread, sum(one.square) AS square
        FROM query_table(centred) AS one JOIN query_table(centred) AS other USING (part, unit)
        GROUP BY unit, one.a, other.a
    ), lcrt__units AS MATERIALIZED (
        SELECT DISTINCT unit FROM query_table(centred) UNION ALL SELECT 0
    ), lcrt__products AS (
        SELECT unit, a, b, sum(product) OVER rest AS product, sum(spread) OVER rest AS spread,
               sum(square) OVER rest AS square
        FROM lcrt__units CROSS JOIN (SELECT DISTINCT a, b FROM lcrt__own_products)
        LEFT JOIN lcrt__own_products USING (unit, a, b)
        WINDOW rest AS (PARTITION BY a, b ORDER BY unit ASC
                        ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING EXCLUDE CURRENT ROW)
    ), lcrt__own_sums AS (
        SELECT unit, time, a, sum(people) AS people, sum(people * deviation) AS total
        FROM query_table(centred) GROUP BY unit, time, a
    ), lcrt__period_sums AS MATERIALIZED (
        SELECT unit, time, a, sum(people) OVER rest AS people, sum(total) OVER rest AS total
        FROM lcrt__units CROSS JOIN (SELECT DISTINCT time, a FROM lcrt__own_sums)
        LEFT JOIN lcrt__own_sums USING (unit, time, a)
        WINDOW rest AS (PARTITION BY time, a ORDER BY unit ASC
                        ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING EXCLUDE CURRENT ROW)
    ), lcrt__entries AS (
        SELECT unit, a, b, product - between_periods AS entry, spread,
               if(a = b AND entry > 1e-10 * spread, sqrt(square / entry), 0) AS distance
        FROM lcrt__products JOIN (
            SELECT unit, one.a, other.a AS b, sum(one.total * other.total / one.people) AS between_periods
            FROM lcrt__period_sums AS one JOIN lcrt__period_sums AS other USING (unit, time)
            GROUP BY unit, one.a, other.a
        ) USING (unit, a, b)
    )
    SELECT unit, list(entry ORDER BY a ASC, b ASC) AS gram,
           list(distance ORDER BY a ASC) FILTER (a = b) AS distances,
           list(1e-10 * spread + 4e-16 * farthest * abs(entry) ORDER BY a ASC) FILTER (a = b) AS floors
    FROM (SELECT *, max(distance) OVER (PARTITION BY unit ORDER BY a ASC) AS farthest FROM lcrt__entries)
    GROUP BY unit;

-- Gauss-Jordan elimination of the variables `pivots`, in order. The row of one that is kept holds its coefficients,
-- with 1 on the diagonal, and the row of one that is aliased is 0.
CREATE OR REPLACE TEMP MACRO lcrt__eliminate(gram, floors, pivots, width) AS
    list_reduce(
        list_prepend({'k': 0::BIGINT, 'm': gram}, list_transform(pivots, lambda k: {'k': k, 'm': []::DOUBLE[]})),
        lambda done, next: {'k': next.k, 'm': list_transform(range(1, width * width + 1), lambda place:
            if((place - 1) // width + 1 = next.k, 0, done.m[place])
            + if(done.m[(next.k - 1) * width + next.k] > floors[next.k],
                 if((place - 1) // width + 1 = next.k, 1, -done.m[(place - 1) // width * width + next.k])
                     * (done.m[(next.k - 1) * width + (place - 1) % width + 1] / done.m[(next.k - 1) * width + next.k]),
                 0))}
    ).m;

-- By more than the rounding of a mean.
CREATE OR REPLACE TEMP MACRO lcrt__exceeds(high, low) AS
    high - low > 1e-14 * abs(high);

-- For each covariate `a`, from lcrt__centre, how its values follow the treatment:
--   separates  it is a property of cells and not of clusters, and in every eligible period its value tells the arm
--   is_tied    it has one value throughout an arm, and another in every cell of the other arm
CREATE OR REPLACE TEMP MACRO lcrt__ties(centred) AS TABLE
    WITH lcrt__periods AS (
        SELECT a, bool_or(varies) AS varies,
               lcrt__exceeds(min(mean) FILTER (trt = 1), max(mean) FILTER (trt = 0))
                   OR lcrt__exceeds(min(mean) FILTER (trt = 0), max(mean) FILTER (trt = 1)) AS apart
        FROM query_table(centred) GROUP BY a, time
    ), lcrt__clusters AS (
        SELECT a, lcrt__exceeds(max(mean), min(mean)) AS changes FROM query_table(centred) GROUP BY a, unit
    ), lcrt__uniform_arms AS (
        SELECT a, trt, min(mean) AS value FROM query_table(centred)
        GROUP BY a, trt HAVING NOT lcrt__exceeds(max(mean), min(mean)) AND NOT bool_or(varies)
    ), lcrt__tied AS (
        SELECT a FROM lcrt__uniform_arms AS arm JOIN query_table(centred) AS other USING (a)
        WHERE other.trt <> arm.trt GROUP BY a, arm.trt
        HAVING bool_and(varies OR lcrt__exceeds(greatest(mean, value), least(mean, value)))
    )
    SELECT a, bool_and(apart) AND NOT bool_or(varies)
                  AND a IN (SELECT a FROM lcrt__clusters WHERE changes) AS separates,
           a IN (FROM lcrt__tied) AS is_tied
    FROM lcrt__periods GROUP BY a;

-- From the fit to the `whole` trial, one row for each variable: name, distance, aliased, is_tied, and whether it
-- `determines` the treatment, alone or with others.
CREATE OR REPLACE TEMP MACRO lcrt__judge_variables(whole, centred, variables, width) AS TABLE
    WITH lcrt__regressed AS MATERIALIZED (
        -- The treatment on the covariates.
        SELECT *, lcrt__eliminate(gram, floors, range(2, width), width) AS regressed FROM query_table(whole)
    )
    SELECT a, variables[a] AS name, distances[a] AS distance, a NOT IN (1, width) AS is_covariate,
           is_covariate AND solved[(a - 1) * width + a] = 0 AS aliased,
           is_covariate AND NOT aliased AND is_tied AS is_tied,
           is_covariate AND gram[1] > 0 AND (
               separates AND NOT aliased
               OR regressed[1] <= (1e-9 + 4e-16 * list_max(distances[1 : width - 1])) * gram[1]
                  AND pow(regressed[(a - 1) * width + 1], 2) * gram[(a - 1) * width + a] > 1e-9 * gram[1]) AS determines
    FROM lcrt__regressed, lcrt__ties(centred);

-- Up to ten `texts` with commas between, or NULL if there are none.
CREATE OR REPLACE TEMP MACRO lcrt__listing(texts) AS
    nullif(list_aggregate(texts[1 : 10], 'string_agg', ', '), '') || if(len(texts) > 10, ' and others', '');

-- lcrt_adjusted, with its `width` columns in one list of `variables`.
CREATE OR REPLACE TEMP MACRO lcrt__adjusted(
    tbl, cluster_column, period_column, variables, width, implementation, trials, scale, v_cate, confidence
) AS TABLE
    WITH lcrt__source AS NOT MATERIALIZED (
        FROM query_table(tbl)
    ), lcrt__scanned AS MATERIALIZED (
        FROM query(lcrt__scan_query(cluster_column, period_column, variables, lcrt__name(implementation), trials))
    ), lcrt__marked AS (
        -- A row without a treatment is left out, like any other with a missing value.
        SELECT cluster, period, flag, size, used, copies, 0 AS m0, 0 AS m1,
               CASE WHEN lcrt__is_key(given_trt) THEN given_trt END AS given_trt,
               lcrt__number(try_cast(given_trt AS DOUBLE)) AS trt,
               sums[width] * size AS y
        FROM lcrt__scanned WHERE NOT reduced
        WINDOW cell AS (PARTITION BY lcrt__key(cluster), lcrt__key(period))
        QUALIFY lcrt__require(
            NOT coalesce(bool_or(flag = 0) OVER cell AND bool_or(flag = 1) OVER cell, false),
            format('Column "{}" is both 0 and 1 in cluster {}, period {}. Mark whole cells.',
                   implementation::VARCHAR, lcrt__shown(cluster), lcrt__shown(period)))
    ), lcrt__all_cells AS MATERIALIZED (
        FROM lcrt__check_cells('lcrt__marked', cluster_column, period_column, variables[1], variables[width],
                         implementation, trials, NULL, NULL)
    ), lcrt__kept AS MATERIALIZED (
        FROM lcrt__number_cells('lcrt__all_cells')
    ), lcrt__groups AS (
        SELECT row_number() OVER () AS part, unit, time, trt, plain.size, plain.copies, plain.sums, plain.covariances,
               again.sums AS reduced_sums, again.covariances AS reduced_covariances,
               list_filter(range(1, width + 1), lambda a: NOT (
                   abs(plain.sums[a]) < 1e140 AND plain.covariances[(a - 1) * width + a] < 1e280))[1] AS odd
        FROM (FROM lcrt__scanned WHERE used AND NOT reduced) AS plain
        JOIN lcrt__kept AS cell ON lcrt__same(plain.cluster, cell.cluster) AND lcrt__same(plain.period, cell.period)
        LEFT JOIN (FROM lcrt__scanned WHERE used AND reduced) AS again
            ON lcrt__same(plain.cluster, again.cluster) AND lcrt__same(plain.period, again.period)
            AND plain.given_trt = again.given_trt AND plain.size = again.size AND plain.copies = again.copies
        QUALIFY lcrt__require(count(odd) OVER () = 0, min(CASE WHEN odd IS NOT NULL THEN lcrt__text(format(
            'Column "{}" is infinite or too large to square in cluster {}, period {}. Correct it, or set it to NULL.',
            variables[odd], lcrt__shown(cell.cluster), lcrt__shown(cell.period))) END) OVER ())
    ), lcrt__centred AS MATERIALIZED (
        FROM lcrt__centre('lcrt__groups', width)
    ), lcrt__all_grams AS MATERIALIZED (
        FROM lcrt__grams('lcrt__centred')
    ), lcrt__whole AS MATERIALIZED (
        SELECT *, lcrt__eliminate(gram, floors, range(1, width), width) AS solved FROM lcrt__all_grams WHERE unit = 0
    ), lcrt__findings AS MATERIALIZED (
        SELECT list(a) FILTER (aliased) AS dropped,
               lcrt__listing(list('"' || name || '"' ORDER BY a ASC) FILTER (aliased)) AS aliased_names,
               lcrt__listing(list('"' || name || '"' ORDER BY a ASC) FILTER (is_tied)) AS tied_names
        FROM lcrt__judge_variables('lcrt__whole', 'lcrt__centred', variables, width)
        HAVING lcrt__require(coalesce(max(distance), 0) < 1e10, format(
                   'Column "{}" varies too little beside its distance from zero for one scan to keep its digits. '
                   || 'Subtract a constant from it.', arg_max(name, distance)))
           -- A mere copy of the treatment is aliased, and does no harm.
           AND lcrt__require(count(*) FILTER (determines AND NOT aliased) = 0, format(
                   'The treatment "{}" is determined by {}, alone or with the period. A covariate stays as observed '
                   || 'while the other arm is predicted, so the adjusted effect would be wrong. Adjust only for what '
                   || 'was fixed before randomization.',
                   variables[1], lcrt__listing(list('"' || name || '"' ORDER BY a ASC) FILTER (determines))))
    ), lcrt__solutions AS MATERIALIZED (
        -- What the whole trial drops, every replicate drops.
        SELECT unit, lcrt__eliminate(gram, limits, range(1, width), width) AS solved
        FROM (SELECT *, list_transform(range(1, width), lambda a:
                            if(list_contains(dropped, a), 'inf'::DOUBLE, floors[a])) AS limits
              FROM lcrt__all_grams, lcrt__findings)
    ), lcrt__models AS MATERIALIZED (
        SELECT unit, list_transform(range(2, width), lambda a: solved[a * width]) AS slopes,
               list_filter(range(2, width), lambda a: solved[(a - 1) * width + a] = 0) AS lost
        FROM lcrt__solutions
    ), lcrt__numbered AS (
        FROM lcrt__kept LEFT JOIN (
            SELECT unit, time, list(x ORDER BY a ASC) AS x
            FROM (SELECT unit, time, a, sum(people * deviation) / sum(people) AS x
                  FROM lcrt__centred WHERE a NOT IN (1, width) GROUP BY unit, time, a)
            GROUP BY unit, time
        ) USING (unit, time)
    ), lcrt__refits AS MATERIALIZED (
        FROM lcrt__leave_out('lcrt__numbered', 'lcrt__models', scale, v_cate)
    ), lcrt__results AS MATERIALIZED (
        FROM lcrt_jackknife('lcrt__refits')
    ), lcrt__losses AS (
        SELECT coalesce(sum(dropped_rows), 0)::BIGINT AS dropped_rows
        FROM lcrt__all_cells AS cell WHERE NOT cell.implementation
    ), lcrt__reduced AS (
        SELECT lcrt__listing(list(lcrt__shown(cluster) ORDER BY unit ASC)) AS reduced_without
        FROM lcrt__models JOIN (SELECT unit, any_value(cluster) AS cluster FROM lcrt__kept GROUP BY unit) USING (unit)
        WHERE len(lost) > (SELECT len(lost) FROM lcrt__models WHERE unit = 0)
    )
    SELECT estimand, estimate, se, df, lower, upper, p_value, dropped_rows, nullif(concat_ws(' ',
               CASE WHEN dropped_rows > 0 THEN dropped_rows || ' row(s) with a missing value were left out.' END,
               'Dropped from the working model, as earlier columns determine them: ' || aliased_names || '.',
               'Without cluster(s) ' || reduced_without || ' some columns are aliased; those replicates drop them.',
               'Tied to the treatment, with one value throughout an arm: ' || tied_names
                   || '. The estimates are not protected by randomization, unless that was fixed before it.',
               CASE WHEN df < 4 THEN 'Standard errors and intervals are unreliable with under 5 clusters.' END,
               CASE WHEN se = 0 THEN 'The estimate is the same in every replicate. Check the outcome.' END
           ), '') AS warnings
    FROM lcrt_intervals('lcrt__results', confidence := confidence), lcrt__losses, lcrt__findings, lcrt__reduced
    ORDER BY lcrt__position(estimand) ASC;

-- The estimator adjusted by least squares on the periods, the treatment and a list of numeric `covariates`, which is
-- fitted again in every replicate: estimand, estimate, se, df, lower, upper, p_value, dropped_rows, warnings.
CREATE OR REPLACE TEMP MACRO lcrt_adjusted(
    tbl, cluster_column, period_column, trt_column, y_column, covariates,
    implementation := NULL, trials := NULL, scale := 'difference', v_cate := 'cell', confidence := 0.95
) AS TABLE
    FROM lcrt__adjusted(
        tbl, cluster_column, period_column,
        CASE WHEN NOT coalesce(typeof(covariates) LIKE '%[]' AND list_count(
                      [cluster_column, period_column, trt_column, y_column] || try_cast(covariates AS VARCHAR[])
                  ) = len(covariates) + 4, false)
                 THEN error('Name each column, and give the covariates as a list such as [''age'', ''sex''] or [].')
             WHEN list_contains(list_transform(covariates::VARCHAR[], lambda name: encode(lower(name))),
                                encode(lower(y_column)))
                 THEN error(format('The outcome "{}" cannot also be a covariate. Leave it out of the list.', y_column))
             ELSE list_concat([trt_column], covariates::VARCHAR[], [y_column]) END,
        len(covariates) + 2, implementation, trials, scale, v_cate, confidence);
