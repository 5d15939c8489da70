"""What flowcore is compared with, and the search of their settings."""
