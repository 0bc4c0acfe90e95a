"""Finding the rig in a saved map, and staying found."""
