"""One module for each command. `flowcore.cli` imports it only when the command is used."""
