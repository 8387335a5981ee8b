"""Channel and design files, in NumPy and MATLAB formats."""
