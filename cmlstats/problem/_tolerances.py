"""When a constraint holds, binds or is near. The solver and inference must agree on these."""

# Against the size of a row's terms.
ROUNDING = 1e-12  # what one evaluation may lose, so a slack that is really zero
FEASIBLE = 1e-9  # what a solve may leave, as a violation or as the slack of a row that it reached

# Slacks in standard errors.
ACTIVE = 1e-6  # up to here an inequality binds
NEAR = 5.0  # beyond this it does not affect inference
