"""Reading .npz and .mat files. It knows no link names."""
