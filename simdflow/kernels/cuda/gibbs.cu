// One entropic sweep between two clouds. The distances, the exponentials and the sums stay in registers.
//
// A thread has one row, and holds AXES of its coordinates. A block shares a tile of columns, so each column is read
// once for all its rows. The columns are cut into shares, so that a few rows still fill the device.
// Defined before this: Real, AXES, VALUES, BY_PRODUCTS, and the macros TERM(step, sum) and RAISED(sum).

constexpr int COLUMNS = 16;  // whose sums a thread holds at once
constexpr int TILE = 4 * COLUMNS;

// `x` is by axis and row. `y` is by group of axes, column and axis. `given` has rows for the columns' exponents, their
// squared lengths and the values. `found` is by result, share and row: the least exponent, and three kinds of sum.
INLINE void sweep_share(
    const Real* __restrict__ x, const Real* __restrict__ squares, const Real* __restrict__ y,
    const Real* __restrict__ given, Real* __restrict__ found, Index rows, Index columns, Index groups, Index shares,
    Index share, Index row) {
  __shared__ __attribute__((aligned(16))) Real points[TILE * AXES];
  __shared__ Real by_column[(2 + VALUES) * TILE];
  const Index read = row < rows ? row : rows - 1;
  const Real own_square = squares[read];
  // With several groups of axes the sums must last through all of them, so a tile is only what a thread can hold.
  const int width = groups == 1 ? TILE : COLUMNS;
  Real own[AXES], least = Real(1e35), sums[2 + VALUES] = {};

  for (Index first = share * width; first < columns; first += shares * width) {
    for (int start = 0; start < width; start += COLUMNS) {
      Real costs[COLUMNS] = {};
      for (Index group = 0; group < groups; ++group) {
        if (start == 0) {
          __syncthreads();
          for (int k = threadIdx.x; k < width * AXES; k += BLOCK) points[k] = y[(group * columns + first) * AXES + k];
          for (int k = threadIdx.x; k < (2 + VALUES) * width; k += BLOCK)
            by_column[k / width * TILE + k % width] = given[k / width * columns + first + k % width];
          __syncthreads();
        }
        if (groups > 1 || (first == share * width && start == 0)) {
#pragma unroll
          for (int axis = 0; axis < AXES; ++axis) own[axis] = x[(group * AXES + axis) * rows + read];
        }
#pragma unroll
        for (int column = 0; column < COLUMNS; ++column) {
#pragma unroll
          for (int axis = 0; axis < AXES; ++axis) {
            const Real other = points[(start + column) * AXES + axis], step = own[axis] - other;
            costs[column] = BY_PRODUCTS ? fma(own[axis], other, costs[column]) : TERM(step, costs[column]);
          }
        }
      }

      Real lower = least;
#pragma unroll
      for (int column = 0; column < COLUMNS; ++column) {
        const Real lengths = own_square + by_column[TILE + start + column];
        costs[column] = BY_PRODUCTS ? fma(Real(-2), costs[column], lengths) : RAISED(costs[column]);
        lower = fmin(lower, costs[column] + by_column[start + column]);
      }
      const Real shrinking = exp2(lower - least);
      least = lower;
#pragma unroll
      for (int k = 0; k < 2 + VALUES; ++k) sums[k] *= shrinking;
#pragma unroll
      for (int column = 0; column < COLUMNS; ++column) {
        const Real term = exp2(least - (costs[column] + by_column[start + column]));
        sums[0] += term;
        sums[1] = fma(term, costs[column], sums[1]);
#pragma unroll
        for (int k = 2; k < 2 + VALUES; ++k) sums[k] = fma(term, by_column[k * TILE + start + column], sums[k]);
      }
    }
  }
  if (row >= rows) return;
  found[share * rows + row] = least;
#pragma unroll
  for (int k = 0; k < 2 + VALUES; ++k) found[((1 + k) * shares + share) * rows + row] = sums[k];
}

KERNEL sweep(
    const Real* x, const Real* squares, const Real* y, const Real* given, Real* found, Index rows, Index columns,
    Index groups, Index shares) {
  for (Index task = blockIdx.x; task < (rows + BLOCK - 1) / BLOCK * shares; task += gridDim.x)
    sweep_share(x, squares, y, given, found, rows, columns, groups, shares, task % shares,
                task / shares * BLOCK + threadIdx.x);
}
