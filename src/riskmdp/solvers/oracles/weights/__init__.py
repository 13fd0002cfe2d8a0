"""The recursion on running weights, for programs of more channels than one frontier holds.

One `Lagrangian` mixes the policies and keeps the bound, for all three oracles. They stay apart as each is far the
quickest in its place: `exact` lists the weights while they are few, the `ladder` streams along their one ratio where
there are two, and the `grid` interpolates along any number of axes.
"""
