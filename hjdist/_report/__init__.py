"""What people look at: figures, the page, exports and the terminal."""
