"""One function for each benchmark. It takes the settings and yields tables."""
