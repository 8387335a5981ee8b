# One metric against another, along the sweep.
name: trade-off
model: beamforming.py:harvest
schemes: [one-beam, time-sharing]
draws: 1000
sweep:
  share: 0:0.1:0.9
plot:
  x: harvested_w
  y: secrecy_rate
  xscale: dbm
  labels:
    one-beam: One beam
    time-sharing: Time sharing
    harvested_w: Mean harvested power
    secrecy_rate: Mean secrecy rate (bit/s/Hz)
  colours: {one-beam: black, time-sharing: '#0072B2'}
  markers: {one-beam: o, time-sharing: s}
  linestyles: {one-beam: solid, time-sharing: dashed}
