# The secrecy rate against the number of Eves, who listen apart or as one array, with perfect CSI.
name: rate-vs-eves
schemes: [optimal, no-jamming]
draws: 300
sweep:
  eves: [1, 2, 3, 4, 6, 8]
  eves_collude: [false, true]
