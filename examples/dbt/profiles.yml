trial_effects:
  target: local
  outputs:
    local:
      type: duckdb
      path: trial.duckdb
