"""Banks of filters that exchange their beliefs, and their smoother."""
