// The quick executor: lets a C++ compiler build our CUDA source with one thread to a block and to a warp.
// It includes no library, so a kernel builds in a tenth of a second, and it runs about as quickly as plain C.

#define __global__ __attribute__((visibility("hidden")))
#define __device__
#define __forceinline__ inline
#define __noinline__
#define __launch_bounds__(...)
#define __shared__ static

#pragma GCC visibility push(hidden)

template <class To, class From> To same_bits(From from) {
  To to = 0;
  __builtin_memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
  return to;
}

struct Dim { unsigned x; };

static Dim threadIdx, blockIdx, grid;
static long rounds;
static bool has_swept;  // every sweep asks for the size of the grid, and a kernel that returns at once does not
#define gridDim (has_swept = true, grid)

inline void __syncthreads() {}
inline void __threadfence() {}
template <class T> T __shfl_sync(unsigned, T value, int) { return value; }
inline unsigned __ballot_sync(unsigned, bool vote) { return vote; }
inline int __clz(unsigned bits) { return bits ? __builtin_clz(bits) : 32; }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __float_as_int(float value) { return same_bits<int>(value); }
inline long long __double_as_longlong(double value) { return same_bits<long long>(value); }
inline double __longlong_as_double(long long bits) { return same_bits<double>(bits); }

// Integers only: a float atomic must not build.
template <class T> void atomicMin(T* target, T value) { if (value < *target) *target = value | 0; }
template <class T> void atomicMax(T* target, T value) { if (value > *target) *target = value | 0; }
inline unsigned atomicInc(unsigned* count, unsigned most) {
  const unsigned old = *count;
  *count = old >= most ? 0 : old + 1;
  return old;
}

#define MATH(name) \
  inline double name(double x) { return __builtin_##name(x); } \
  inline float name(float x) { return __builtin_##name##f(x); }
MATH(exp) MATH(exp2) MATH(fabs) MATH(log) MATH(sqrt) MATH(floor) MATH(rint)
template <class T> T fma(T a, T b, T c) { return a * b + c; }
template <class T> T fmin(T a, T b) { return __builtin_fmin(a, b); }
template <class T> T pow(T a, T b) { return __builtin_pow(a, b); }
inline double fmod(double a, double b) { return __builtin_fmod(a, b); }
inline float fmod(float a, float b) { return __builtin_fmodf(a, b); }
inline double ldexp(double x, int power) { return __builtin_ldexp(x, power); }
inline float ldexp(float x, int power) { return __builtin_ldexpf(x, power); }
inline double frexp(double x, int* power) { return __builtin_frexp(x, power); }
inline float frexp(float x, int* power) { return __builtin_frexpf(x, power); }

template <class Kernel> struct Signature;
template <class... Parameters> struct Signature<void(Parameters...)> {
  static constexpr long sizes[] = {sizeof...(Parameters), sizeof(Parameters)...};

  static void call(void (*kernel)(Parameters...), void** given) {
    struct InOrder {  // the items of a braced list are evaluated from left to right
      InOrder(void (*kernel)(Parameters...), Parameters... arguments) { kernel(arguments...); }
    };
    InOrder{kernel, *static_cast<Parameters*>(*given++)...};
  }
};

// Gives the rounds of the block that took the most, or -1 if the kernel returned at once.
template <class Kernel> long run_grid(Kernel* kernel, unsigned blocks, void** given) {
  long most = 0;
  grid.x = blocks;
  has_swept = false;
  for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
    rounds = 0;
    Signature<Kernel>::call(kernel, given);
    most = rounds > most ? rounds : most;
  }
  return has_swept || most ? most : -1;
}

// A kernel that strides over its grid gets one block, which then reads memory in order.
#define EXPORT(name, strides) \
  extern "C" __attribute__((visibility("default"))) long run_##name(unsigned blocks, void** given) { \
    return run_grid(name, strides ? 1 : blocks, given); \
  } \
  extern "C" __attribute__((visibility("default"))) const long* sizes_of_##name() { \
    return Signature<decltype(name)>::sizes; \
  }
