"""Planning the missing trials, scheduling them, and computing them on local processes, Ray or Slurm."""
