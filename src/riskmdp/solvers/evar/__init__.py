"""EVaR, by branch and bound on the aversion.

With the risk tolerance z = 1 / aversion and the radius r = log(1 / tail), a policy's EVaR is the least over z ≥ 0 of
entropic(z) + z · r, where z = 0 is the worst case. `search` splits the range of z. `tangents` bounds an interval in
one backward pass, where nothing is constrained; `relaxations` bounds it by an entropic solve, in any problem.

A fixed policy's EVaR is convex in z, so `measures.evar` finds it by a plain line search. The least over all policies
is not, and needs bounds on whole intervals.
"""
