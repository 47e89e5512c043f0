# A Rao-Blackwellised particle filter over steady, ordinary and agile motion, which learns the noise levels.
name: particle
stay: 0.95              # the probability of staying in a mode for one row
particles: 100
