"""Ray and Slurm."""
