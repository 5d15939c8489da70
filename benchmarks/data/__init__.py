"""What is measured on: simulated surveys, small volumes and public field data."""
