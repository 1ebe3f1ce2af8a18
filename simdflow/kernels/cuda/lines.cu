// The rule reduced over each row, or each column, of a matrix.
//
// A line is cut into chunks, so that a few long lines still fill the device. Chunk c of line k has the partial
// result c * lines + k. Neighbouring threads read neighbouring cells, and the order of every sum is fixed.

constexpr Index ROW_CHUNK = 4096;
constexpr Index COLUMN_CHUNK = 128;

// A warp for each chunk.
KERNEL by_rows(Index rows, Index chunks, OPERANDS RESULTS(OUTPUT)) {
  const int lane = threadIdx.x % WARP;
  for (Index task = thread_index() / WARP; task < chunks * rows; task += thread_count() / WARP) {
    const Index start = task / rows * ROW_CHUNK, stop = join_min(start + ROW_CHUNK, width), row = task % rows;
    Values sum = nothing();
    for (Index j = start + lane; j < stop; j += WARP) sum = joined(sum, rule(row * width + j, OPERAND_NAMES));
    sum = warp_scan(sum, 0);
    if (lane == WARP - 1) STORE(OUTPUT, task, sum)
  }
}

// A thread for each chunk.
KERNEL by_columns(Index rows, Index chunks, OPERANDS RESULTS(OUTPUT)) {
  for (Index task = thread_index(); task < chunks * width; task += thread_count()) {
    const Index start = task / width * COLUMN_CHUNK, stop = join_min(start + COLUMN_CHUNK, rows), j = task % width;
    Values sum = nothing();
    for (Index row = start; row < stop; ++row) sum = joined(sum, rule(row * width + j, OPERAND_NAMES));
    STORE(OUTPUT, task, sum)
  }
}

KERNEL join_chunks(Index lines, Index chunks RESULTS(PARTIAL) RESULTS(OUTPUT)) {
  for (Index line = thread_index(); line < lines; line += thread_count()) {
    Values sum = nothing(), next;
    for (Index chunk = 0; chunk < chunks; ++chunk) {
      LOAD(PARTIAL, chunk * lines + line, next)
      sum = joined(sum, next);
    }
    STORE(OUTPUT, line, sum)
  }
}
