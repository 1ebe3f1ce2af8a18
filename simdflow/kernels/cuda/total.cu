// The rule reduced over all positions: each block reduces its share, and one block reduces those.
// The grid depends on the size alone and nothing is atomic, so a sum rounds alike on every run and device.

// Valid in the last lane of the first warp.
__device__ __forceinline__ Values block_total(Values values) {
  __shared__ Values by_warp[BLOCK / WARP];
  const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
  values = warp_scan(values, 0);
  if (lane == WARP - 1) by_warp[warp] = values;
  __syncthreads();
  return warp == 0 ? warp_scan(lane < BLOCK / WARP ? by_warp[lane] : nothing(), 0) : values;
}

KERNEL total_blocks(Index size, OPERANDS RESULTS(OUTPUT)) {
  Values sum = nothing();
  for (Index i = thread_index(); i < size; i += thread_count()) sum = joined(sum, rule(i, OPERAND_NAMES));
  sum = block_total(sum);
  if (threadIdx.x == WARP - 1) STORE(OUTPUT, blockIdx.x, sum)
}

KERNEL total_finish(Index size RESULTS(PARTIAL) RESULTS(OUTPUT)) {
  Values sum = nothing(), next;
  for (Index i = threadIdx.x; i < size; i += BLOCK) {
    LOAD(PARTIAL, i, next)
    sum = joined(sum, next);
  }
  sum = block_total(sum);
  if (threadIdx.x == WARP - 1) STORE(OUTPUT, 0, sum)
}
