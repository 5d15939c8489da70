"""SEG-Y, SU, `.npy` and text tables."""
