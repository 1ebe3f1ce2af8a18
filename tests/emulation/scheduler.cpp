// Runs a CUDA grid on one CPU thread. Blocks run one by one in a shuffled order. In a block, warps run in a
// shuffled order, each as far as it can, so a warp that should have waited at a barrier reads stale memory.

#undef _FORTIFY_SOURCE  // it forbids a jump between stacks
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <numeric>
#include <random>
#include <vector>

struct Dim { unsigned x; };
extern "C" { Dim threadIdx, blockIdx, blockDim, gridDim; }

namespace {

enum State { RUNNING, AT_WARP, AT_BLOCK, DONE };
struct Fiber { jmp_buf resume; State state; unsigned mask; unsigned long long put; char stack[1 << 16]; };

Fiber fibers[1024];
unsigned long long exchanged[1024];
unsigned started;
jmp_buf scheduler;
void (*body)(void**);
void** body_arguments;
std::mt19937 shuffler;

__attribute__((noinline)) void wait(State state) {
  fibers[threadIdx.x].state = state;
  if (!_setjmp(fibers[threadIdx.x].resume)) _longjmp(scheduler, 1);
}

void fiber_main() {
  for (;;) {
    wait(DONE);
    body(body_arguments);
  }
}

__attribute__((noinline)) void start(unsigned thread) {
  ucontext_t context;
  getcontext(&context);
  context.uc_stack.ss_sp = fibers[thread].stack, context.uc_stack.ss_size = sizeof fibers[thread].stack;
  makecontext(&context, fiber_main, 0);
  threadIdx.x = thread;
  if (!_setjmp(scheduler)) setcontext(&context);
}

__attribute__((noinline)) void resume(unsigned thread) {
  threadIdx.x = thread;
  if (!_setjmp(scheduler)) _longjmp(fibers[thread].resume, 1);
}

// Runs a warp until its lanes are done or at a block barrier. False if only some of them reach a shuffle.
bool run_warp(unsigned first) {
  for (;;) {
    unsigned waiting = 0;
    const unsigned order = shuffler() % 32;
    for (unsigned k = 0; k < 32; ++k) {
      const unsigned lane = k ^ order;
      if (fibers[first + lane].state == RUNNING) resume(first + lane);
      waiting |= unsigned(fibers[first + lane].state == AT_WARP) << lane;
    }
    if (!waiting) return true;
    for (unsigned lane = 0; lane < 32; ++lane) {
      Fiber& fiber = fibers[first + lane];
      if (fiber.state != AT_WARP) continue;
      if (fiber.mask != waiting) return false;
      fiber.state = RUNNING, exchanged[first + lane] = fiber.put;
    }
  }
}

std::vector<unsigned> shuffled(unsigned count) {
  std::vector<unsigned> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), shuffler);
  return order;
}

bool run_block(unsigned threads) {
  for (unsigned at_barrier = threads; at_barrier;) {
    for (unsigned thread = 0; thread < threads; ++thread) fibers[thread].state = RUNNING;
    for (unsigned warp : shuffled(threads / 32))
      if (!run_warp(32 * warp)) return false;
    at_barrier = std::count_if(fibers, fibers + threads, [](const Fiber& fiber) { return fiber.state == AT_BLOCK; });
    if (at_barrier && at_barrier != threads) return false;
  }
  return true;
}

}  // namespace

extern "C" void sync_block() { wait(AT_BLOCK); }

extern "C" const unsigned long long* sync_warp(unsigned mask, unsigned long long put) {
  fibers[threadIdx.x].mask = mask, fibers[threadIdx.x].put = put;
  wait(AT_WARP);
  return exchanged + (threadIdx.x & ~31u);
}

// 0, or 1 if threads diverged at a barrier or a shuffle.
extern "C" int run_grid(unsigned blocks, unsigned threads, void (*thread)(void**), void** arguments) {
  for (; started < threads; ++started) start(started);
  body = thread, body_arguments = arguments, gridDim.x = blocks, blockDim.x = threads;
  for (unsigned block : shuffled(blocks)) {
    blockIdx.x = block;
    if (!run_block(threads)) {
      started = 0;  // the fibers are stuck inside the kernel
      return 1;
    }
  }
  return 0;
}
