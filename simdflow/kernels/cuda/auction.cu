// Jacobi bidding on candidate lists, with a warp for each bid and a whole block for each new list. At a set width it
// takes the rounds of methods/bulk/common/bidding.py, to the last bit.
//
// A member's waiting persons lie in `queue`, from its front on, in an order that no thread's timing changes. While many
// wait, a launch of `bid_wide` is one round: a team of blocks bids, and the one that ends last settles the bids. Once
// few wait, one block takes many rounds in one launch of `bid_narrow`.

constexpr int FEW = 256, LEAST_SERVED = 16, LEAST_EFFORT = 8, CANDIDATES = 32, WARPS = BLOCK / WARP;
constexpr int GIVES_UP = -1, LISTS = -2, LOSES = -3;
enum { FRONT, BACK, WIDTH, ROUNDS, ARRIVED, FIGURES };

#define AUCTION GRID, const int* first, const int* other, Index offset, Index length, Index team, Index stragglers, \
    const Real* dual_bounds, const Real* epsilons, const Real* most_raises, const Real* roundings, SIDES, int* objects, \
    Real* costs, Real* bounds, int* effort, int* queue, int* figures, int* bidder, int* wanted, Real* offer, \
    Real* highest, int* winner

// A person's offers. In a dense matrix there are no `objects`.
struct Offers { const Cost* cost; const int* objects; Index size, step, offset; };

// Deals the person's objects out to the places of the list, where each place keeps its cheapest. The warps share the
// dealing, and no load depends on another, so many are in flight at once. Gives the first warp the bound on the rest.
INLINE Real relist(Offers offers, int person, int length, const Real* price, int* objects, Real* costs) {
  __shared__ BestTwo by_warp[WARPS][CANDIDATES];
  const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
  const int deals = (offers.size + length - 1) / length, start = offers.objects ? 0 : person / length % deals;
  const auto entry = [&](int turn, int place) { return Index(start + turn - (start + turn < deals ? 0 : deals)) * length + place; };
  const auto object = [&](Index k) { return int(offers.objects ? offers.objects[k] - offers.offset : k); };

  for (int place = lane; place < length; place += WARP) {
    BestTwo best = {beyond(), deals, beyond()};
#pragma unroll 4
    for (int turn = warp; turn < deals; turn += WARPS) {
      const Index k = entry(turn, place), real = join_min(k, offers.size - 1);
      const Real value = offers.cost[real * offers.step] + price[object(real)];
      best = better(best, {k == real ? value : beyond(), turn, beyond()});
    }
    by_warp[warp][place] = best;
  }
  __syncthreads();

  BestTwo rest = {beyond(), 0, beyond()};
  for (int place = lane; warp == 0 && place < length; place += WARP) {
    BestTwo best = by_warp[0][place];
#pragma unroll 1
    for (int k = 1; k < WARPS; ++k) best = better(best, by_warp[k][place]);
    const bool is_found = best.least < beyond();
    objects[place] = is_found ? object(entry(best.place, place)) : 0;
    costs[place] = is_found ? Real(offers.cost[entry(best.place, place) * offers.step]) : beyond();
    rest.least = join_min(rest.least, best.second);
  }
  __syncthreads();
  return best_of_warp(rest).least;
}

// How many threads of the block have the mark, and how many of those come before this one.
struct Tally { int all, before; };

INLINE Tally tally(bool is_marked) {
  __shared__ int by_warp[WARPS];
  const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
  const unsigned marked = __ballot_sync(ALL_LANES, is_marked);
  if (lane == 0) by_warp[warp] = __popc(marked);
  __syncthreads();
  Tally found = {0, __popc(marked & ((1u << lane) - 1))};
  for (int k = 0; k < WARPS; ++k) {
    found.all += by_warp[k];
    found.before += k < warp ? by_warp[k] : 0;
  }
  __syncthreads();
  return found;
}

template <bool IS_WIDE> INLINE void take_rounds(AUCTION) {
  __shared__ int stale[WARPS];
  __shared__ unsigned won, served, failed;
  __shared__ bool is_last;
  const Index blocks = IS_WIDE ? team : 1;
  TO_MATRIX(blockIdx.x / blocks)
  const Index own = member * persons;
  objects += own * length, costs += own * length, bounds += own, queue += own, bidder += own, wanted += own;
  offer += own, highest += member * others, winner += member * others, effort += member, figures += member * FIGURES;
  const Real epsilon = epsilons[member];
  const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;

  // The warp's bid for slot k. Gives the bidder if its list is stale, and otherwise -1.
  const auto make_bid = [&](Index k, int i) {
    const int start = i % length;
    const Index list = i * length;
    const Real bound = bounds[i];
    BestTwo best = {beyond(), int(2 * length - 1), beyond()};
    for (int place = lane; place < length; place += WARP) {
      const int rank = place < start ? place + length : place;
      best = better(best, {costs[list + place] + price[objects[list + place]], rank, beyond()});
    }
    best = best_of_warp(best);
    if (lane > 0) return -1;
    bidder[k] = i;
    if (best.least > bound) {
      wanted[k] = LISTS;
      return i;
    }
    const int j = objects[list + best.place % length];
    const Real alone = -dual_bounds[i], now = price[j];
    const Real size = join_max(best.least, -best.least) + join_max(now, -now);
    const Real step = join_max(epsilon, size * roundings[member]);
    const Real raised = join_min(join_min(best.second, bound) - best.least, most_raises[member]) + step;
    offer[k] = now + join_max(join_min(raised, alone - best.least), step);
    wanted[k] = best.least < beyond() && best.least + epsilon <= alone ? j : GIVES_UP;
    if (wanted[k] >= 0) scatter_min(highest + j, -offer[k]);
    return -1;
  };

  // Applies slot k's outcome, and gives the person who waits in its place, or -1.
  const auto settle = [&](int k) {
    const int i = bidder[k], j = wanted[k];
    if (j == LOSES) return i;
    atomicInc(j < 0 ? &served : &won, ~0u);
    if (j == LISTS) return i;
    if (j == GIVES_UP) {
      if (-dual_bounds[i] < beyond()) own_price[i] = dual_bounds[i];
      else atomicInc(&failed, ~0u);
      return -1;
    }
    const int displaced = owner[j];
    if (displaced >= 0) mate[displaced] = -1;
    owner[j] = i, mate[i] = j, price[j] = offer[k], highest[j] = beyond(), winner[j] = persons;
    return displaced;
  };

  do {
    const int front = figures[FRONT], waiting = figures[BACK] - front, bids = join_min(waiting, figures[WIDTH]);
    if (waiting <= stragglers || *stuck || *effort <= 0 || figures[ROUNDS] <= 0) return;
    if (IS_WIDE != (team > 1 && bids > FEW)) return;

    for (Index base = blockIdx.x % blocks * WARPS; base < bids; base += blocks * WARPS) {
      const int found = base + warp < bids ? make_bid(base + warp, queue[front + base + warp]) : -1;
      if (lane == 0) stale[warp] = found;
      __syncthreads();
#pragma unroll 1
      for (int k = 0; k < WARPS; ++k) {
        const int i = stale[k];
        if (i < 0) continue;
        const Offers offers = own_step ? Offers{cost + i * own_step, nullptr, others, other_step, 0}
                                       : Offers{cost + first[i], other + first[i], first[i + 1] - first[i], 1, offset};
        const Real bound = relist(offers, i, length, price, objects + i * length, costs + i * length);
        if (threadIdx.x == 0) bounds[i] = bound;
      }
      __syncthreads();
    }

    __syncthreads();
    if (threadIdx.x == 0) {
      won = served = failed = 0, is_last = true;
      if (IS_WIDE) {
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
    for (int k = threadIdx.x; k < bids; k += BLOCK)
      if (wanted[k] >= 0 && winner[wanted[k]] != bidder[k]) wanted[k] = LOSES;
    __syncthreads();
    int left = 0;
    for (int k = threadIdx.x; k - int(threadIdx.x) < bids; k += BLOCK) {
      const int next = k < bids ? settle(k) : -1;
      const Tally waits = tally(next >= 0);
      if (next >= 0) queue[front + bids - 1 - (left + waits.before)] = next;
      left += waits.all;
    }
    if (threadIdx.x == 0) {
      figures[FRONT] = front + bids - left, --figures[ROUNDS], ++*steps, *effort -= join_max(int(won), LEAST_EFFORT);
      if (failed) *stuck = true;
      if (IS_WIDE && won + served < LEAST_SERVED) figures[WIDTH] = FEW;
    }
    end_round();
  } while (!IS_WIDE);
}

#define AUCTION_ARGUMENTS cost, members, persons, others, own_step, other_step, first, other, offset, length, team, \
    stragglers, dual_bounds, epsilons, most_raises, roundings, own_price, mate, price, owner, stuck, steps, objects, \
    costs, bounds, effort, queue, figures, bidder, wanted, offer, highest, winner

KERNEL bid_wide(AUCTION) { take_rounds<true>(AUCTION_ARGUMENTS); }
KERNEL bid_narrow(AUCTION) { take_rounds<false>(AUCTION_ARGUMENTS); }
