"""The exact reduced SDPs, in real 2×2 blocks whatever N is."""
