"""What to run: settings, campaign files, sweeps, and what an Experiment is."""
