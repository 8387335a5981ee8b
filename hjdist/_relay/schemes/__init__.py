"""The schemes, which turn channels into designs. catalogue.py declares them, and solve.py runs them."""
