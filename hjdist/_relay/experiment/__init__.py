"""The paper's system as an Experiment."""
