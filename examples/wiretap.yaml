# Another system altogether. Its settings are the keyword parameters of the function.
name: wiretap
model: wiretap.py:trial
schemes: [sdp, zero-forcing, matched]
draws: 100
antennas: 3
eve_gain_db: 6
sweep:
  snr_db: -10:10:20
