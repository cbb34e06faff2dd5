"""The "summaries" imputer, which draws the completed sums of groups of people and never sees a row."""
