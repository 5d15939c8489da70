"""The contract of a format, the built-in formats, and tables of velocities and positions."""
