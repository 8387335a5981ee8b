"""A run's folder: Parquet parts, the manifest, shards, backups and migrations."""
