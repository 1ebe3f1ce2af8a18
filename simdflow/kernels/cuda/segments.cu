// Segmented reduction (SCAN 0) and scan (SCAN 1), split by ends and not by nodes.
//
// Each warp takes a run of RUN consecutive ends, whichever nodes own them, so a node with a million arcs is
// spread over thousands of warps. A segment that crosses runs is completed from the runs' partial results.
// Each output has one writer in each kernel, and the order of every sum is fixed.
// The launcher defines Id, the type of the layout's indices.

constexpr int RUN = 8 * WARP;

#define LAYOUT Index size, Index nodes, const Id* __restrict__ first, const Id* __restrict__ node

// Scans each run as if it stood alone. Its partial result is the scan's value at its last end.
KERNEL scan_runs(LAYOUT, OPERANDS RESULTS(OUTPUT) RESULTS(PARTIAL)) {
  const int lane = threadIdx.x % WARP;
  const Index run = thread_index() / WARP, stop = join_min<Index>((run + 1) * RUN, size);
  Values carried = nothing();
  Id carried_owner = -1;
  for (Index base = run * RUN; base < stop; base += WARP) {
    const Index i = base + lane;
    const Id owner = i < stop ? node[i] : Id(-2);
    const Id previous_owner = __shfl_sync(ALL_LANES, owner, (lane - 1) & (WARP - 1));
    const unsigned starts = __ballot_sync(ALL_LANES, lane == 0 || owner != previous_owner);
    const int first_lane = WARP - 1 - __clz(starts & (ALL_LANES >> (WARP - 1 - lane)));

    Values running = warp_scan(i < stop ? rule(i, OPERAND_NAMES) : nothing(), first_lane);
    if (owner == carried_owner) running = joined(carried, running);
    if (i < stop) {
      if (SCAN) STORE(OUTPUT, i, running)
      else if (i + 1 == size || node[i + 1] != owner) STORE(OUTPUT, owner, running)
      if (i + 1 == stop) STORE(PARTIAL, run, running)
    }
    carried = from_lane(running, WARP - 1);
    carried_owner = __shfl_sync(ALL_LANES, owner, WARP - 1);
  }
}

// The warp of the run in which a long segment starts scans that segment's partial results, in place.
// A reduction then has all that its last run lacked. It also fills in the empty segments.
KERNEL join_runs(LAYOUT RESULTS(OUTPUT) RESULTS(PARTIAL)) {
  if (!SCAN)
    for (Index owner = thread_index(); owner < nodes; owner += thread_count())
      if (first[owner] == first[owner + 1]) STORE(OUTPUT, owner, nothing())

  const int lane = threadIdx.x % WARP;
  const Index run = thread_index() / WARP, stop = (run + 1) * RUN;
  if (stop >= size) return;
  const Id owner = node[stop];
  if (first[owner] >= stop || first[owner] < run * RUN) return;

  const Index last_run = (Index(first[owner + 1]) - 1) / RUN;
  Values carried = nothing();
  for (Index base = run; base < last_run; base += WARP) {
    Values running = nothing();
    if (base + lane < last_run) LOAD(PARTIAL, base + lane, running)
    running = joined(carried, warp_scan(running, 0));
    if (SCAN && base + lane < last_run) STORE(PARTIAL, base + lane, running)
    carried = from_lane(running, WARP - 1);
  }
  if (!SCAN && lane == 0) {
    Values rest;
    LOAD(OUTPUT, owner, rest)
    STORE(OUTPUT, owner, joined(carried, rest))
  }
}

#if SCAN
// Adds what came before to the ends whose segment began in an earlier run.
KERNEL finish_scan(LAYOUT RESULTS(OUTPUT) RESULTS(PARTIAL)) {
  const Index run = thread_index() / WARP, start = run * RUN;
  if (run == 0 || start >= size) return;
  const Index stop = join_min<Index>(first[node[start - 1] + 1], start + RUN);
  Values before, own;
  LOAD(PARTIAL, run - 1, before)
  for (Index i = start + threadIdx.x % WARP; i < stop; i += WARP) {
    LOAD(OUTPUT, i, own)
    STORE(OUTPUT, i, joined(before, own))
  }
}
#endif
