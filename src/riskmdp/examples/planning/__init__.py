"""Planning problems at working size, given by their dynamics.

Each file stands alone and uses only the public interface, because `riskmdp example` hands it to users as it is.
"""
