"""What starts and tunes the equation: directions, bandwidths and selection."""
