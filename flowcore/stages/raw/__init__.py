"""The stages that measure raw shot records, and prepare them for a completion."""
