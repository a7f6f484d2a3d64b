"""How the estimate varies: leverage, sandwiches, and checks of the variance."""
