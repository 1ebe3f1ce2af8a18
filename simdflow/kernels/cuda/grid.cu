// The grid form: a batch of dense matrices, read by rows or by columns. The launcher defines Cost and Real.

#define GRID const Cost* __restrict__ cost, Index members, Index persons, Index others, Index own_step, Index other_step

struct BestTwo { Real least; int place; Real second; };

INLINE Real beyond() { return Real(infinity()); }

// Of two equal values, the one at the earlier place is the least.
INLINE BestTwo better(BestTwo a, BestTwo b) {
  if (b.least < a.least || (b.least == a.least && b.place < a.place))
    return {b.least, b.place, join_min(a.least, b.second)};
  return {a.least, a.place, join_min(b.least, a.second)};
}

// Every lane of the warp must call these two, and gets the result.
INLINE BestTwo best_of_warp(BestTwo own) {
#pragma unroll
  for (int reach = 1; reach < WARP; reach *= 2) {
    const int lane = (threadIdx.x ^ reach) % WARP;
    own = better(own, {__shfl_sync(ALL_LANES, own.least, lane), __shfl_sync(ALL_LANES, own.place, lane),
                       __shfl_sync(ALL_LANES, own.second, lane)});
  }
  return own;
}

INLINE BestTwo best_of_row(const Cost* row, Index others, Index step, const Real* price) {
  BestTwo own = {beyond(), int(others - 1), beyond()};
  for (int j = threadIdx.x % WARP; j < others; j += WARP) own = better(own, {row[j * step] + price[j], j, beyond()});
  return best_of_warp(own);
}

// A warp for each chosen person, over the whole device.
KERNEL best_two(GRID, Index width, const int* __restrict__ chosen, const Real* __restrict__ prices,
                Real* __restrict__ least, int* __restrict__ place, Real* __restrict__ second) {
  for (Index bid = thread_index() / WARP; bid < members * width; bid += thread_count() / WARP) {
    const Index member = bid / width;
    BestTwo found = {beyond(), 0, beyond()};
    if (chosen[bid] >= 0)
      found = best_of_row(cost + member * persons * others + chosen[bid] * own_step, others, other_step,
                           prices + member * others);
    if (threadIdx.x % WARP == 0) least[bid] = found.least, place[bid] = found.place, second[bid] = found.second;
  }
}

// The kernels that take a matrix's steps share these arguments, and move them to their own matrix.
#define SIDES Real* own_price, int* mate, Real* price, int* owner, bool* stuck, int* steps
#define TO_MATRIX(number) \
  const Index member = number; \
  if (member >= members) return; \
  cost += member * persons * others, dual_bounds += member * persons, own_price += member * persons; \
  mate += member * persons, price += member * others, owner += member * others, stuck += member, steps += member;
