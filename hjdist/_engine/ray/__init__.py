"""Ray: starting or joining a cluster, running tasks on it, and submitting jobs to it."""
