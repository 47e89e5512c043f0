"""Networks for hybrid dynamics, with their encoders and decoders."""
