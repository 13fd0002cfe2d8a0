"""The test of soundness: tiny problems from a seed, whose answers are checked against enumeration.

`cases` makes a problem, `truth` says what a policy is worth, `witnesses` lists the policies that a bound must not pass,
and `claims` checks a solution. Only `claims` and `cases` import riskmdp, and only to put the question.
"""
