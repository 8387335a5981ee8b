"""What the trials say: statistics, summaries, comparisons and checks."""
