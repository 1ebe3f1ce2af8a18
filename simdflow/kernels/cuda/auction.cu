// Jacobi bidding on candidate lists, with a warp for each bid. At a set width it takes the rounds of
// methods/bulk/shared/bidding.py, to the last bit.
//
// A member's waiting persons lie in `queue`, from its front on. While many wait, a launch is one round: a team of
// blocks bids, and the one that ends last settles the bids. Once few wait, one block takes many rounds in one launch.

constexpr int FEW = 256, LEAST_SERVED = 16, LEAST_EFFORT = 8;
constexpr int GIVES_UP = -1, LISTS = -2;
enum { FRONT, BACK, WIDTH, ROUNDS, ARRIVED, FIGURES };

// A person's offers. In a dense matrix there are no `objects`.
struct Offers { const Cost* cost; const int* objects; Index size, step, offset; };

// Deals the person's objects out to the places of the list, and gives the bound on those that are not kept.
INLINE Real listed(Offers offers, int person, int length, const Real* price, int* objects, Real* costs) {
  const Index rounds = (offers.size + length - 1) / length, start = offers.objects ? 0 : person / length % rounds;
  BestTwo rest = {beyond(), 0, beyond()};
  for (int place = threadIdx.x % WARP; place < length; place += WARP) {
    Real least = beyond(), cost = beyond();
    int object = 0;
#pragma unroll 4
    for (Index dealt = start; dealt < start + rounds; ++dealt) {
      const Index k = (dealt < rounds ? dealt : dealt - rounds) * length + place;
      if (k >= offers.size) continue;
      const int j = offers.objects ? offers.objects[k] - offers.offset : k;
      const Real own = offers.cost[k * offers.step], value = own + price[j];
      rest.least = join_min(rest.least, join_max(value, least));
      if (value < least) least = value, cost = own, object = j;
    }
    objects[place] = object, costs[place] = cost;
  }
  return best_of_warp(rest).least;
}

KERNEL bid(GRID, const int* first, const int* other, Index offset, Index length, Index team, const Real* dual_bounds,
           const Real* epsilons, const Real* most_raises, const Real* roundings, SIDES, int* objects, Real* costs,
           Real* bounds, int* effort, int* queue, int* figures, int* bidder, int* wanted, Real* offer, Real* highest,
           int* winner) {
  __shared__ unsigned left, won, served;
  __shared__ bool is_last;
  TO_MATRIX(blockIdx.x / team)
  const Index own = member * persons;
  objects += own * length, costs += own * length, bounds += own, queue += own, bidder += own, wanted += own;
  offer += own, highest += member * others, winner += member * others, effort += member, figures += member * FIGURES;
  const Real epsilon = epsilons[member];
  const int lane = threadIdx.x % WARP, warps = BLOCK / WARP;

  const bool is_wide = team > 1 && join_min(figures[BACK] - figures[FRONT], figures[WIDTH]) > FEW;
  if (!is_wide && blockIdx.x % team) return;
  do {
    const int front = figures[FRONT], bids = join_min(figures[BACK] - front, figures[WIDTH]);
    if (bids == 0 || *stuck || *effort <= 0 || figures[ROUNDS] <= 0) return;

    for (Index k = blockIdx.x % team * warps + threadIdx.x / WARP; k < bids; k += (is_wide ? team : 1) * warps) {
      const int i = queue[front + k], start = i % length;
      const Index list = i * length;
      const Real bound = bounds[i];
      BestTwo best = {beyond(), int(2 * length - 1), beyond()};
      for (int place = lane; place < length; place += WARP) {
        const int rank = place < start ? place + length : place;
        best = better(best, {costs[list + place] + price[objects[list + place]], rank, beyond()});
      }
      best = best_of_warp(best);
      if (best.least > bound) {
        const Offers offers = own_step
            ? Offers{cost + i * own_step, nullptr, others, other_step, 0}
            : Offers{cost + first[i], other + first[i], first[i + 1] - first[i], 1, offset};
        const Real found = listed(offers, i, length, price, objects + list, costs + list);
        if (lane == 0) bounds[i] = found, bidder[k] = i, wanted[k] = LISTS;
      } else if (lane == 0) {
        const int j = objects[list + best.place % length];
        const Real alone = -dual_bounds[i], now = price[j];
        const Real size = join_max(best.least, -best.least) + join_max(now, -now);
        const Real step = join_max(epsilon, size * roundings[member]);
        const Real raised = join_min(join_min(best.second, bound) - best.least, most_raises[member]) + step;
        bidder[k] = i, offer[k] = now + join_max(join_min(raised, alone - best.least), step);
        wanted[k] = best.least < beyond() && best.least + epsilon <= alone ? j : GIVES_UP;
        if (wanted[k] >= 0) scatter_min(highest + j, -offer[k]);
      }
    }
    __syncthreads();
    if (threadIdx.x == 0) {
      left = won = served = 0, is_last = true;
      if (is_wide) {
        __threadfence();
        is_last = atomicInc(reinterpret_cast<unsigned*>(figures + ARRIVED), unsigned(team - 1)) == team - 1;
        __threadfence();
      }
    }
    __syncthreads();
    if (!is_last) return;

    for (int k = threadIdx.x; k < bids; k += BLOCK)
      if (wanted[k] >= 0 && highest[wanted[k]] == -offer[k]) scatter_min(winner + wanted[k], bidder[k]);
    __syncthreads();
    for (int k = threadIdx.x; k < bids; k += BLOCK) {
      const int i = bidder[k], j = wanted[k];
      int next = j == GIVES_UP ? -1 : i;
      if (j == GIVES_UP && -dual_bounds[i] < beyond()) own_price[i] = dual_bounds[i];
      else if (j == GIVES_UP) *stuck = true;
      if (j < 0) atomicInc(&served, ~0u);
      else if (winner[j] == i) {  // a loser that reads the reset still finds that it has lost
        next = owner[j];
        if (next >= 0) mate[next] = -1;
        owner[j] = i, mate[i] = j, price[j] = offer[k], highest[j] = beyond(), winner[j] = persons;
        atomicInc(&won, ~0u);
      }
      if (next >= 0) queue[front + bids - 1 - atomicInc(&left, ~0u)] = next;
    }
    __syncthreads();
    if (threadIdx.x == 0) {
      figures[FRONT] = front + bids - left, --figures[ROUNDS], ++*steps, *effort -= join_max(int(won), LEAST_EFFORT);
      if (is_wide && won + served < LEAST_SERVED) figures[WIDTH] = FEW;
    }
    __syncthreads();
  } while (!is_wide);
}
