# The least power in dBm, over the feasible draws. Their share is in figures/mean-feasible.pdf.
name: feasibility
model: beamforming.py:least_power
schemes: [optimal, zero-forcing, matched]
draws: 1000
sweep:
  target_rate: 0.5:0.5:5
plot:
  yscale: dbm
  labels:
    optimal: Optimal
    zero-forcing: Zero forcing
    matched: Matched
    target_rate: Target secrecy rate $R$ (bit/s/Hz)
    power_w: Mean transmit power
  colours: {optimal: black, zero-forcing: '#0072B2', matched: '#D55E00'}
  markers: {optimal: o, zero-forcing: s, matched: '^'}
  linestyles: {optimal: solid, zero-forcing: dashed, matched: dashdot}
