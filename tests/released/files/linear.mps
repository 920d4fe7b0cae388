NAME
ROWS
 N  cost
 E  eq0
 L  ub0
 L  ub1
COLUMNS
    x0        cost      1
    x0        eq0       1
    x0        ub0       1
    x1        cost      2
    x1        ub0       0.3333333333333333
    x1        ub1       -2
    x2        cost      0.7
    x2        eq0       -1
    x2        ub1       1e-07
    x3        cost      -1
    x3        ub0       1
RHS
    RHS       cost      -0.3
    RHS       eq0       0.1
    RHS       ub0       4.5
    RHS       ub1       1
BOUNDS
 FR BOUND     x0
 LO BOUND     x1        -1
 UP BOUND     x1        7
 FX BOUND     x3        2
ENDATA
