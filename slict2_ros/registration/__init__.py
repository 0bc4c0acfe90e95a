"""Searching for a small map's place in another, aligning the two, and judging the fit."""
