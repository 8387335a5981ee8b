"""What both halves stand on. It knows neither radio nor Ray."""
