"""Loading, seeding and calling a user's function, and a user's own model as an Experiment."""
