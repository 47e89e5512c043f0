# An IMM of cubature filters at 1, 16 and 256 times the sensor's variance.
_target_: hybridfilt.learning.catalog.cubature_noise_bank
