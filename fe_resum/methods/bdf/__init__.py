"""The implicit step: backward differentiation formulas of orders 1 to 5.

The history is equally spaced, so the matrix changes only with the step or the state. One factor
then serves many steps, and most steps take one solve. A kink in time spoils the history and costs
tens of steps; a sharp front makes one at each point that it crosses.
"""
