// Fixed-size groups of doubles, held as vectors of the CPU's own width.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <functional>
#include <limits>
#include <vector>
#include <xsimd/xsimd.hpp>

// For the few kernels whose sums must stay in registers.
#ifdef __GNUC__
#define RECEDE_INLINE inline __attribute__((always_inline))
#define RECEDE_FLATTEN __attribute__((flatten))
#define RECEDE_UNROLL _Pragma("GCC unroll 8")
#else
#define RECEDE_INLINE __forceinline
#define RECEDE_FLATTEN
#define RECEDE_UNROLL
#endif

namespace recede {

using Vec = xsimd::batch<double>;
inline constexpr int kVecSize = static_cast<int>(Vec::size);
inline constexpr double kInf = std::numeric_limits<double>::infinity();

template <int N>
struct alignas(64) Pack {
  static constexpr int kSize = N;
  static constexpr int kVecs = N / kVecSize;
  Vec v[kVecs];

  Pack() = default;
  Pack(double value) {  // implicit, so that kernels read the same for doubles and packs
    for (Vec& part : v) part = Vec(value);
  }
  double& operator[](int lane) { return reinterpret_cast<double*>(v)[lane]; }
  double operator[](int lane) const { return reinterpret_cast<const double*>(v)[lane]; }

  template <class F, class... Packs>
  static Pack map(F f, const Packs&... packs) {
    Pack result;
    for (int i = 0; i < kVecs; ++i) result.v[i] = f(packs.v[i]...);
    return result;
  }

  friend Pack operator+(const Pack& a, const Pack& b) { return map(std::plus<Vec>(), a, b); }
  friend Pack operator-(const Pack& a, const Pack& b) { return map(std::minus<Vec>(), a, b); }
  friend Pack operator*(const Pack& a, const Pack& b) { return map(std::multiplies<Vec>(), a, b); }
  friend Pack operator/(const Pack& a, const Pack& b) { return map(std::divides<Vec>(), a, b); }
  Pack& operator+=(const Pack& other) { return *this = *this + other; }
  friend Pack mul_add(const Pack& a, const Pack& b, const Pack& c) {
    return map([](Vec x, Vec y, Vec z) { return xsimd::fma(x, y, z); }, a, b, c);
  }
  friend Pack magnitude(const Pack& a) {
    return map([](Vec x) { return xsimd::abs(x); }, a);
  }
  friend Pack larger(const Pack& a, const Pack& b) {
    return map([](Vec x, Vec y) { return xsimd::max(x, y); }, a, b);
  }
};

inline double mul_add(double a, double b, double c) { return a * b + c; }
inline Vec mul_add(Vec a, Vec b, Vec c) { return xsimd::fma(a, b, c); }

// The lane count is the same for every instruction set, so nothing stored depends on the CPU.
inline constexpr int kLanes = 8;
using Lanes = Pack<kLanes>;
using Wide = Pack<2 * kLanes>;
using Doubles = std::vector<double, xsimd::aligned_allocator<double, 64>>;

constexpr int padded(int n, int multiple = kLanes) { return (n + multiple - 1) / multiple * multiple; }

template <class Container>
int count(const Container& items) {
  return static_cast<int>(items.size());
}

template <class Container>
void set_zero(Container& items) {
  std::fill(items.begin(), items.end(), 0.0);
}

// One in the given lane, zero in the others.
inline Lanes unit_lane(int lane) {
  static constexpr double kWindow[2 * kLanes - 1] = {0, 0, 0, 0, 0, 0, 0, 1};
  Lanes result;
  for (int i = 0; i < Lanes::kVecs; ++i)
    result.v[i] = Vec::load_unaligned(kWindow + kLanes - 1 - lane + i * kVecSize);
  return result;
}

// Zero in the lanes where all n values are finite, NaN in the others.
inline Lanes finite_probe(const Lanes* values, int n) {
  Lanes even = 0.0, odd = 0.0;
  int i = 0;
  for (; i + 1 < n; i += 2) {
    even = mul_add(values[i], 0.0, even);
    odd = mul_add(values[i + 1], 0.0, odd);
  }
  if (i < n) even = mul_add(values[i], 0.0, even);
  return even + odd;
}

// The first lane that is NaN or above `limit`, or -1.
inline int first_above(const Lanes& values, double limit) {
  for (int lane = 0; lane < kLanes; ++lane)
    if (!(values[lane] <= limit)) return lane;
  return -1;
}

// The largest magnitude; NaN if any value is NaN.
inline double largest(const double* values, size_t n) {
  double peak = 0.0, probe = 0.0;
  size_t i = 0;
  Vec peaks(0.0), probes(0.0);
  for (; i + kVecSize <= n; i += kVecSize) {
    const Vec value = Vec::load_unaligned(values + i);
    peaks = xsimd::max(peaks, xsimd::abs(value));
    probes += value - value;
  }
  for (; i < n; ++i) {
    peak = std::max(peak, std::abs(values[i]));
    probe += values[i] - values[i];
  }
  return std::max(peak, xsimd::reduce_max(peaks)) + probe + xsimd::reduce_add(probes);
}
inline double largest(const Doubles& values) { return largest(values.data(), values.size()); }

}  // namespace recede
