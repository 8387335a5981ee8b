# A mean against the power.
name: power
model: beamforming.py:secrecy
schemes: [optimal, zero-forcing, matched]
draws: 1000
antennas: 2
sweep:
  power_dbm: 0:5:30
plot:
  labels:
    optimal: Optimal
    zero-forcing: Zero forcing
    matched: Matched
    power_dbm: Transmit power $P$ (dBm)
    secrecy_rate: Mean secrecy rate (bit/s/Hz)
  colours: {optimal: black, zero-forcing: '#0072B2', matched: '#D55E00'}
  markers: {optimal: o, zero-forcing: s, matched: '^'}
  linestyles: {optimal: solid, zero-forcing: dashed, matched: dashdot}
