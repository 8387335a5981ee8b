"""What the trials say: statistics, summaries, differences and checks."""
