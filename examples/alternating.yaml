# How much does a surface add to the sum rate, when it is optimised in turn with the beams?
name: alternating
model: alternating.py:trial
schemes: [alternating, fixed-surface]
draws: 50
sweep:
  elements: [8, 16, 32, 64]
plot:
  labels:
    alternating: Alternating optimisation
    fixed-surface: Fixed surface
    elements: Reflecting elements
    rate: Mean sum rate (bit/s/Hz)
