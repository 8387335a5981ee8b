# A first run, in well under a minute: Algorithm I with its (draw, γ̄e) SDP cells spread over Ray tasks.
name: quickstart
schemes: [optimal, zero-forcing, isotropic, no-jamming]
draws: 50
search: grid
sweep:
  ps_dbm: {from: 0, to: 30, step: 10}
