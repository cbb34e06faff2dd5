version: 2

models:
  - name: effects
    description: The unadjusted estimate of each estimand, with its jackknife standard error.
    columns:
      - name: estimand
        data_tests: [unique, not_null]
      - name: se
        data_tests: [not_null]
