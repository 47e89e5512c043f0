"""How a state moves over one step."""
