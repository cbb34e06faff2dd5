version: 2

models:
  - name: effects
    description: The unadjusted estimate of each estimand, with its jackknife standard error and interval.
    columns:
      - name: estimand
        data_tests: [unique, not_null]
      - name: se
        data_tests: [not_null]
  - name: adjusted_effects
    description: The estimates adjusted for x1 and x2 by least squares, in SQL.
    data_tests: &no_warnings
      - has_no_warnings:
          config:
            severity: warn
  - name: mixed_effects
    description: The unadjusted estimates, and those adjusted by a linear mixed model.
    data_tests: *no_warnings
  - name: period_summaries
    description: One stored summary for each period. A run summarizes only the latest stored period and newer ones.
  - name: incremental_effects
    description: The estimates of a linear mixed model, from the stored summaries alone.
    data_tests: *no_warnings
