# status SUCCESS
# objective 16.1
x0 0.1
x1 7.0
x2 0.0
x3 2.0
