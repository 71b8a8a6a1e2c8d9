// The exponential in SIMD, and SiLU with its derivatives for training.
#pragma once

#include "kernels/cpu/pack.h"

namespace torchmlip::MLIP_TARGET {

// e^x = 2^n e^r with |r| <= ln(2) / 2, and a series for e^r that is exact to rounding: Taylor's in
// double precision, and else one that is fitted to the least largest error.
// It levels off where the result would leave the normal numbers. NaN stays NaN.
template <class T, int Size>
MLIP_INLINE Pack<T, Size> exponentials(const Pack<T, Size>& given) {
  constexpr bool is_float = std::is_same_v<T, float>;
  using V = Vector<T>;
  using P = Pack<T, Size>;
  using Bits = Vector<std::conditional_t<is_float, uint32_t, uint64_t>>;
  constexpr int mantissa = is_float ? 23 : 52, bias = is_float ? 127 : 1023;
  const V limit = V{} + T(is_float ? 80 : 700);
  const P x = P::of([&](int p) { return at_most<T>(limit, at_least<T>(-limit, given.parts[p])); });
  // Adding this rounds to a whole number, which then stands in the lowest bits, with its bias.
  constexpr T shifter = T((uint64_t{3} << (mantissa - 1)) + bias);
  const P shifted = x * T(1.4426950408889634) + shifter, n = shifted + -shifter;
  const P r = x + n * T(-0.693359375) + n * T(2.1219444005469058e-4);  // ln 2, in two parts
  P series{};
  if constexpr (is_float) {
    constexpr T fitted[] = {1.381460184e-03f,
                            8.368715219e-03f,
                            4.166838789e-02f,
                            1.666652065e-01f,
                            4.999999345e-01f,
                            1,
                            1};
    series = r * fitted[0] + fitted[1];
    MLIP_UNROLL
    for (int k = 2; k < 7; ++k) series = series * r + fitted[k];
  } else {
    double coefficient = 1 / 6227020800.0;  // 13!
    series = series + coefficient;
    MLIP_UNROLL
    for (int k = 13; k > 0; --k) series = series * r + (coefficient *= k);
  }
  return series * P::of([&](int p) { return V(Bits(shifted.parts[p]) << mantissa); });
}

template <class T>
MLIP_INLINE Vector<T> exponential(Vector<T> x) {
  return exponentials(Pack<T, 1>::of([&](int) { return x; })).parts[0];
}

// gain * SiLU(x); or its derivative times `first`; or its second derivative times both factors.
// `count` may be any number.
template <class T>
void silu_derivative(T gain, int64_t count, const T* x, const T* first, const T* second,
                     T* result) {
  const auto evaluate = [=](const auto& read) __attribute__((always_inline)) {
    const auto value = read(x), sigmoid = T(1) / (exponentials(value * T(-1)) + T(1));
    const auto scaled = sigmoid * gain, rest = sigmoid * T(-1) + T(1);
    if (!first) return scaled * value;
    if (!second) return scaled * (value * rest + T(1)) * read(first);
    return scaled * rest * (value * (rest - sigmoid) + T(2)) * read(first) * read(second);
  };
  in_pieces<4>(count / kLanes<T>, [&](auto vectors, int64_t vector) {
    const int64_t i = vector * kLanes<T>;
    evaluate([=](const T* from) { return Pack<T, vectors>::at(from + i); }).write(result + i);
  });
  const int64_t i = count / kLanes<T> * kLanes<T>;
  const auto tail = evaluate([=](const T* from) {
    Pack<T, 1> some{};
    for (int lane = 0; i + lane < count; ++lane) some.parts[0][lane] = from[i + lane];
    return some;
  });
  for (int lane = 0; i + lane < count; ++lane) result[i + lane] = tail.parts[0][lane];
}

}  // namespace torchmlip::MLIP_TARGET
