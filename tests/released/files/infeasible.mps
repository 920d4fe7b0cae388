NAME
ROWS
 N  cost
 L  ub0
COLUMNS
    x0        cost      1
    x0        ub0       1
RHS
    RHS       ub0       -1
BOUNDS
ENDATA
