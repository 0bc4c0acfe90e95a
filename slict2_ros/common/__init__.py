"""What every layer uses: errors, findings, limits, geometry and text. It imports numpy alone."""
