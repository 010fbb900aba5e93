"""How measurements scatter about a simulator: the model, its fit, and the choice of its form."""
