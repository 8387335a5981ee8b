"""Planning what is missing, and having workers compute it."""
