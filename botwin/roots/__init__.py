"""Finding the parameters at which a function meets a target."""
