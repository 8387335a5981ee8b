"""From a campaign to Ray tasks, the Parquet store and its curves."""
