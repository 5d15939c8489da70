"""The run record, and the pages and pictures that show a result."""
