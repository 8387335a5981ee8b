"""What made a trial: its fingerprint, and how the code and files in that are found."""
