# A mean against the number of antennas, with a line style for each value of a second setting.
name: antennas
model: beamforming.py:secrecy
schemes: [optimal, matched]
draws: 1000
sweep:
  antennas: [2, 4, 8, 16, 32]
  eve_gain_db: [-10, 10]
plot:
  curves: eve_gain_db
  xscale: log
  labels:
    optimal: Optimal
    matched: Matched
    antennas: Antennas $N$
    eve_gain_db: Eve's gain (dB)
    secrecy_rate: Mean secrecy rate (bit/s/Hz)
  colours: {optimal: black, matched: '#D55E00'}
  markers: {optimal: o, matched: '^'}
