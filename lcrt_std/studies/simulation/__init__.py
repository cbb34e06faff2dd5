"""Generated trials, with the true value of each estimand."""
