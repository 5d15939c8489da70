"""Local workers, MPI ranks, and the files through which they share their work."""
