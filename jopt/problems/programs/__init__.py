"""Linear, quadratic and integer programs."""
