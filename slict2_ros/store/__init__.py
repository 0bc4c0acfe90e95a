"""All that is kept of a run. Every saved file is made from it."""
