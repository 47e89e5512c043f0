"""Stage 4: the reading is checked against the motion that it gives, and mended or refused."""
