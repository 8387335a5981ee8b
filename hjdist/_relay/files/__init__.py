"""Read and write channel and design files, in the formats of NumPy and MATLAB."""
