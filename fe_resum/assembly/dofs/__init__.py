"""Which dofs are unknowns: several Functions in one array, with periodic twins counted once."""
