# A first run, in well under a minute: Algorithm I with its (draw, γ̄e) SDP cells spread over Ray tasks.
#
# Eve stands in Bob's direction, in plain sight of the relay, so the relay alone can hardly steer round her, and more
# power from Alice does not help. Helpers turn that power into jamming. Aimed at Eve, it pays sooner than spread evenly.
name: quickstart
schemes: [optimal, isotropic, no-jamming]
draws: 50
search: grid
antennas: 4
eve_angle_deg: 30
rician_factor: 100
shadowing_db: 0
sweep:
  ps_dbm: {from: 20, to: 50, step: 5}
