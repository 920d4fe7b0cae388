"""A small compiler from a jaxpr to one native function, with instances across vector lanes.

`docs/architecture.md` lists its phases.
"""

from jopt.native.call import basis, kernel
from jopt.native.route import Route, routes, use_native

__all__ = ["Route", "basis", "kernel", "routes", "use_native"]
