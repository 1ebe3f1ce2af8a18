"""Solves a problem again where its first answer shows a big-M. `simdflow.big_m` says what counts as one."""
