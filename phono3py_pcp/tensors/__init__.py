"""Crystal, sparse force constants and the PCP model: immutable values, numpy only."""
