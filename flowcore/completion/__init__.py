"""The solver contract, and the ways to run a solver on a window."""
