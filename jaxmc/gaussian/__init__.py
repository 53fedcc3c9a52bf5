"""A normal distribution under linear limits: exact draws and probabilities, by minimax tilting."""
