# The distribution of a metric.
name: cdf
model: beamforming.py:secrecy
schemes: [optimal, zero-forcing, matched]
draws: 4000
antennas: 2
figure: cdf
plot:
  labels:
    optimal: Optimal
    zero-forcing: Zero forcing
    matched: Matched
    secrecy_rate: Secrecy rate (bit/s/Hz)
  colours: {optimal: black, zero-forcing: '#0072B2', matched: '#D55E00'}
  markers: {optimal: o, zero-forcing: s, matched: '^'}
  linestyles: {optimal: solid, zero-forcing: dashed, matched: dashdot}
