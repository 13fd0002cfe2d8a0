"""Short rules: decision trees that are optimised on the problem itself.

Each file builds on those before it: `space` (the trees, and their tables), `tracker` and `estimates` (quick scores),
`regrets` and `proposals` (promising changes), `search` (one descent), `exploring` (one size of tree), `growth` (size
after size, with exact evaluation) and `simplifying` (the bound, and the solution).
"""

from riskmdp.studies.rules.simplifying import simplify

__all__ = ["simplify"]
