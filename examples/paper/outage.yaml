# The probability that the rate is at most 1 bit/s/Hz, down to 1e-5. The rarer it is, the more draws a point gets.
name: outage
model: beamforming.py:outage
schemes: [one-antenna, selection, matched]
draws: 1000
target_events: 100
max_draws: 1000000
figure: outage-probability
outage_rates: [1]
sweep:
  snr_db: 0:6:30
plot:
  labels:
    one-antenna: One antenna
    selection: Better of two
    matched: Both, matched
    snr_db: Mean SNR (dB)
    rate: Rate (bit/s/Hz)
  colours: {one-antenna: black, selection: '#0072B2', matched: '#D55E00'}
  markers: {one-antenna: o, selection: s, matched: '^'}
  linestyles: {one-antenna: solid, selection: dashed, matched: dashdot}
