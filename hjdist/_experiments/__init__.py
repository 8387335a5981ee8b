"""Where the radio meets the sweep: each system model as an Experiment."""
