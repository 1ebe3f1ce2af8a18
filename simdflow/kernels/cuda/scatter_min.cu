// target[index[i]] = min(target[index[i]], values[i]). The launcher defines Id and Value.
// A minimum is the same in any order, so integer atomics repeat. Floats use them too: their bits order as signed
// integers where the sign is clear, and in reverse as unsigned ones where it is set.

__device__ __forceinline__ void lower(int* target, int value) { atomicMin(target, value); }
__device__ __forceinline__ void lower(long long* target, long long value) { atomicMin(target, value); }

__device__ __forceinline__ void lower(float* target, float value) {
  const int bits = __float_as_int(value);
  if (bits >= 0) atomicMin(reinterpret_cast<int*>(target), bits);
  else atomicMax(reinterpret_cast<unsigned*>(target), unsigned(bits));
}

__device__ __forceinline__ void lower(double* target, double value) {
  const long long bits = __double_as_longlong(value);
  if (bits >= 0) atomicMin(reinterpret_cast<long long*>(target), bits);
  else atomicMax(reinterpret_cast<unsigned long long*>(target), static_cast<unsigned long long>(bits));
}

KERNEL scatter_min(Index size, const Id* __restrict__ index, const Value* __restrict__ values, Value* target) {
  for (Index i = thread_index(); i < size; i += thread_count()) {
    const Value value = values[i];
    Value* slot = target + index[i];
    // A stale read is only too high. Skipping what cannot win spares a popular slot from a queue of atomics.
    if (value < *static_cast<volatile Value*>(slot)) lower(slot, value);
  }
}
