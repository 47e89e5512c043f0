"""What every stage shares: the table, the options, and the meaning of names, units and cells."""
