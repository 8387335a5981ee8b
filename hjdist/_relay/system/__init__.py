"""The physical model: scenario, channel draws, error balls, and the score of a design."""
