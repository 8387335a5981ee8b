"""Monte-Carlo campaigns of any Experiment. It knows no radio."""
