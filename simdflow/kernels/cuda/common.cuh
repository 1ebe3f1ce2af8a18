// Shared by every kernel. NVRTC has no standard headers, so this needs none.
//
// The launcher prints a rule ahead of each sweep, as:
//   OPERANDS, OPERAND_NAMES   the rule's parameters, and their names. The first is `width`, a matrix's columns
//   RESULTS(X)                X(k, type, join, identity) for each result
//   Values rule(i, OPERANDS)  the results at position i, in members r0, r1, ...

typedef long long Index;

constexpr int WARP = 32;
constexpr int BLOCK = 256;
constexpr unsigned ALL_LANES = 0xffffffffu;

// Asking for only two resident blocks keeps ptxas from spilling registers to fit more.
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK, 2)

__device__ __forceinline__ double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }

template <class T> __device__ __forceinline__ T join_sum(T a, T b) { return a + b; }
template <class T> __device__ __forceinline__ T join_min(T a, T b) { return a < b ? a : b; }
template <class T> __device__ __forceinline__ T join_max(T a, T b) { return a > b ? a : b; }

__device__ __forceinline__ Index thread_index() { return Index(blockIdx.x) * BLOCK + threadIdx.x; }
__device__ __forceinline__ Index thread_count() { return Index(gridDim.x) * BLOCK; }
