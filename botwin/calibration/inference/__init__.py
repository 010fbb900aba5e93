"""From runs and measurements to an answer: the noise, the estimate, the posterior, the checks."""
