"""Parameters: their one definition, and reading them from presets, files and the command line."""
