// Operations on all the results of a rule at once.

#define OUTPUT(k, type, join, identity) , type* __restrict__ out##k
#define PARTIAL(k, type, join, identity) , type* __restrict__ partial##k
#define STORE_OUTPUT(k, type, join, identity) out##k[slot] = values.r##k;
#define LOAD_OUTPUT(k, type, join, identity) values.r##k = out##k[slot];
#define STORE_PARTIAL(k, type, join, identity) partial##k[slot] = values.r##k;
#define LOAD_PARTIAL(k, type, join, identity) values.r##k = partial##k[slot];
#define STORE(where, at, what) { const Index slot = at; const Values values = what; RESULTS(STORE_##where) }
#define LOAD(where, at, into) { const Index slot = at; Values& values = into; RESULTS(LOAD_##where) }

__device__ __forceinline__ Values nothing() {
  Values values;
#define X(k, type, join, identity) values.r##k = identity;
  RESULTS(X)
#undef X
  return values;
}

__device__ __forceinline__ Values joined(Values earlier, Values later) {
#define X(k, type, join, identity) later.r##k = join<type>(earlier.r##k, later.r##k);
  RESULTS(X)
#undef X
  return later;
}

// Every lane of the warp must call these two.
__device__ __forceinline__ Values from_lane(Values values, int lane) {
#define X(k, type, join, identity) values.r##k = __shfl_sync(ALL_LANES, values.r##k, lane);
  RESULTS(X)
#undef X
  return values;
}

// The running join over the lanes from `first_lane` to this one.
__device__ __forceinline__ Values warp_scan(Values values, int first_lane) {
  const int lane = threadIdx.x % WARP;
#pragma unroll
  for (int reach = 1; reach < WARP; reach *= 2) {
    const Values behind = from_lane(values, (lane - reach) & (WARP - 1));
    if (lane - reach >= first_lane) values = joined(behind, values);
  }
  return values;
}
