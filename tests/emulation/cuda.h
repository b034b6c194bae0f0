// As much of CUDA C++ as CuPy's kernels and ours use, for g++.
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __constant__
#define __forceinline__ inline
#define __launch_bounds__(...)
// One block runs at a time, so all can use the same memory.
#define __shared__ alignas(16) static

struct dim3 { unsigned x, y, z; };
constexpr int warpSize = 32;

extern "C" {
extern dim3 threadIdx, blockIdx, blockDim, gridDim;
void __syncthreads();
void __syncwarp(unsigned mask = 0);
// The value that `lane` of this warp passes, or the caller's own if there is no such lane.
uint64_t exchange_in_warp(uint64_t value, int lane);
}

template <class To, class From> To same_bits(From from) {
  To to{};
  memcpy(&to, &from, sizeof to < sizeof from ? sizeof to : sizeof from);
  return to;
}

template <class T> T __shfl_sync(unsigned, T value, int lane, int = warpSize) {
  return same_bits<T>(exchange_in_warp(same_bits<uint64_t>(value), lane));
}
template <class T> T __shfl_up_sync(unsigned mask, T value, int by, int = warpSize) {
  return __shfl_sync(mask, value, int(threadIdx.x % warpSize) - by);
}
template <class T> T __shfl_down_sync(unsigned mask, T value, int by, int = warpSize) {
  return __shfl_sync(mask, value, int(threadIdx.x % warpSize) + by);
}
template <class T> T __shfl_xor_sync(unsigned mask, T value, int bits, int = warpSize) {
  return __shfl_sync(mask, value, int(threadIdx.x % warpSize) ^ bits);
}

#define __int_as_float(bits) same_bits<float>(unsigned(bits))
#define __longlong_as_double(bits) same_bits<double>((unsigned long long)(bits))
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll
#define __ffs __builtin_ffs
#define __clz(x) ((x) ? __builtin_clz(x) : 32)

// As on a GPU, a NaN loses to a number.
template <class A, class B, class T = std::common_type_t<A, B>> T min(A a, B b) {
  return T(a) < T(b) || b != b ? T(a) : T(b);
}
template <class A, class B, class T = std::common_type_t<A, B>> T max(A a, B b) {
  return T(a) > T(b) || b != b ? T(a) : T(b);
}

template <class T, class U> T atomicAdd(T* total, U term) {
  return std::exchange(*total, *total + term);
}

// In place of CuPy's headers for these types, which need NVIDIA's.
struct float16 {
  _Float16 value;
  float16() = default;
  template <class T> float16(T x) : value(x) {}
  operator float() const { return value; }
};
namespace thrust {
template <class T> struct complex {
  T parts[2];
  T real() const { return parts[0]; }
  T imag() const { return parts[1]; }
};
}
using thrust::complex;
template <class T> bool isnan(complex<T>);

#include <cupy/carray.cuh>
#include <cupy/math_constants.h>

// The driver is given a pointer to each argument.
template <class... Types, size_t... Places>
void apply_at(void (*kernel)(Types...), void** arguments, std::index_sequence<Places...>) {
  kernel(*static_cast<Types*>(arguments[Places])...);
}
template <class... Types> void apply(void (*kernel)(Types...), void** arguments) {
  apply_at(kernel, arguments, std::index_sequence_for<Types...>{});
}
