"""Learning dynamics from inputs and outputs, by the error of a free simulation."""
