"""The paper's estimating equation, and its solver."""
