# A metric that is a list, against its index.
name: convergence
model: beamforming.py:iterate
schemes: [power-method, gradient]
draws: 500
sweep:
  antennas: [4, 16]
plot:
  curves: antennas
  xlabel: Iteration
  labels:
    power-method: Power method
    gradient: Gradient ascent
    antennas: $N$
    history: Mean secrecy rate (bit/s/Hz)
  colours: {power-method: black, gradient: '#0072B2'}
  markers: {power-method: o, gradient: s}
