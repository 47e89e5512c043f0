# An IMM over steady, ordinary and agile motion.
name: imm
stay: 0.95              # the probability of staying in a mode for one row
