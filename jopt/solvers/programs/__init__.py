"""Methods for linear, quadratic and integer programs."""
