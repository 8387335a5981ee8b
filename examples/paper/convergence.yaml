# A metric that is a list, against its index.
name: convergence
model: beamforming.py:iterate
schemes: [gradient, random-search]
draws: 300
sweep:
  antennas: [4, 16]
plot:
  curves: antennas
  xlabel: Iteration
  labels:
    gradient: Gradient ascent
    random-search: Random search
    antennas: $N$
    history: Mean secrecy rate (bit/s/Hz)
  colours: {gradient: black, random-search: '#0072B2'}
  markers: {gradient: o, random-search: s}
