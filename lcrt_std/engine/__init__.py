"""The only code that aggregates rows. What it hands on is as small as the cluster-period table."""
