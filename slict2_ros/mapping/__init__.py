"""The back end: all that may jump. It is given keyframes, and never holds up a pose. See docs/loops.md."""
