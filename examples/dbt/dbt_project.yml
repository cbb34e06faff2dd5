# From this folder, with dbt-duckdb and lcrt-std in one environment: dbt build
name: trial_effects
profile: trial_effects

flags:
  send_anonymous_usage_stats: false
  version_check: false

vars:
  # In your own project, keep a copy of the macros: lcrt-std sql > lcrt.sql
  lcrt_macros: ../../sql/lcrt.sql
  visits_file: ../trial.csv

models:
  trial_effects:
    # The macros are temporary, so each model installs them on its connection, and none can be a view.
    +materialized: table
    +pre-hook: "{{ install_lcrt() }}"
