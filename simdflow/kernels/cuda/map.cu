// The rule at each position. Neighbouring threads take neighbouring entries, so reads and writes coalesce.

KERNEL map(Index size, OPERANDS RESULTS(OUTPUT)) {
  for (Index i = thread_index(); i < size; i += thread_count()) STORE(OUTPUT, i, rule(i, OPERAND_NAMES))
}
