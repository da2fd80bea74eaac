"""The time loop, and what it asks of systems and methods."""
