// Lets a C++ compiler build CUDA source. Each thread is a fiber: see scheduler.cpp.
// It includes no library, so a kernel builds in a tenth of a second.

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

struct Dim { unsigned x; };
extern "C" {
extern Dim threadIdx, blockIdx, blockDim, gridDim;
void sync_block();
// Waits for the lanes of `mask`, and gives what each lane of the warp put in.
const unsigned long long* sync_warp(unsigned mask, unsigned long long put);
int run_grid(unsigned blocks, unsigned threads, void (*thread)(void**), void** arguments);
}

template <class To, class From> To same_bits(From from) {
  To to = 0;
  __builtin_memcpy(&to, &from, sizeof(To) < sizeof(From) ? sizeof(To) : sizeof(From));
  return to;
}

inline void __syncthreads() { sync_block(); }
template <class T> T __shfl_sync(unsigned mask, T value, int lane) {
  return same_bits<T>(sync_warp(mask, same_bits<unsigned long long>(value))[lane & 31]);
}
inline unsigned __ballot_sync(unsigned mask, bool vote) {
  const unsigned long long* votes = sync_warp(mask, vote);
  unsigned ballot = 0;
  for (int lane = 0; lane < 32; ++lane) ballot |= unsigned(votes[lane]) << lane;
  return ballot & mask;
}
inline int __clz(unsigned bits) { return bits ? __builtin_clz(bits) : 32; }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __float_as_int(float value) { return same_bits<int>(value); }
inline long long __double_as_longlong(double value) { return same_bits<long long>(value); }
inline double __longlong_as_double(long long bits) { return same_bits<double>(bits); }

// Integers only: a float atomic must not build.
template <class T> void atomicMin(T* target, T value) { if (value < *target) *target = value | 0; }
template <class T> void atomicMax(T* target, T value) { if (value > *target) *target = value | 0; }

#define MATH(name) \
  inline double name(double x) { return __builtin_##name(x); } \
  inline float name(float x) { return __builtin_##name##f(x); }
MATH(exp) MATH(log) MATH(sqrt) MATH(floor)

// Each parameter's type, for the launch to be checked against: '-' for a value, 'r' or 'w' for a pointer to
// constant or writable entries; then the NumPy kind and size.
template <class T> struct Parameter {
  static void describe(char* text) {
    text[0] = '-', text[1] = __is_same(T, bool) ? 'b' : T(0.5) ? 'f' : 'i', text[2] = '0' + sizeof(T);
  }
};
template <class T> struct Parameter<T*> {
  static void describe(char* text) { Parameter<T>::describe(text), text[0] = 'w'; }
};
template <class T> struct Parameter<const T*> {
  static void describe(char* text) { Parameter<T>::describe(text), text[0] = 'r'; }
};
template <class... A> void describe(void (*)(A...), char* text) { ((Parameter<A>::describe(text), text += 3), ...); }

template <class... A> struct Call {
  Call(void (*kernel)(A...), A... arguments) { kernel(arguments...); }
};
template <class... A> void call(void (*kernel)(A...), void** arguments) {
  Call<A...>{kernel, *static_cast<A*>(*arguments++)...};  // braces evaluate in order
}

#define EXPORT(name) \
  extern "C" void describe_##name(char* text) { describe(name, text); } \
  extern "C" int launch_##name(unsigned blocks, unsigned threads, void** arguments) { \
    return run_grid(blocks, threads, [](void** given) { call(name, given); }, arguments); \
  }
