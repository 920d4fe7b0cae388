"""Line searches. Every descent method takes one as `line_search=`.

Examples:
    >>> solver = jopt.GradientDescent(line_search=jopt.linesearch.Exact())
    >>> int(jopt.minimize(lambda x: (x - 3) ** 2, 0.0, solver=solver).steps)
    1
"""

from jopt.solvers.smooth.linesearch.armijo import Armijo
from jopt.solvers.smooth.linesearch.constant import Constant
from jopt.solvers.smooth.linesearch.exact import Exact
from jopt.solvers.smooth.linesearch.wolfe import Wolfe

__all__ = ["Armijo", "Constant", "Exact", "Wolfe"]
