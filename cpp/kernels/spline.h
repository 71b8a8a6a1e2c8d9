// Uniform quintic B-splines. They need one table row per knot, where piecewise polynomials need one
// per power, and far fewer knots than cubics for the same error, so tables stay in cache.
#pragma once

#include "kernels/number.h"

namespace torchmlip::MLIP_TARGET {

// A length's position in a table is first + (length - start) * per_length.
template <class T>
struct SplinePiece {
  T first, start, per_length;
};

// Without a joint, the outer piece is the whole table.
template <class T>
MLIP_INLINE SplinePiece<T> inner_piece(const Convolution<T>& job) {
  return {0, 0, job.joint.intervals_before ? T(job.joint.intervals_before) / job.joint.length : 0};
}
template <class T>
MLIP_INLINE SplinePiece<T> outer_piece(const Convolution<T>& job) {
  const int first = job.joint.intervals_before ? job.joint.intervals_before + kSplineTaps - 1 : 0;
  const T start = job.joint.length;
  return {T(first), start, T(int(job.intervals) - first) / (job.cutoff - start)};
}

// The factors of kSplineTaps consecutive rows at `fraction` (0 to 1) of an interval, and their
// derivatives by that fraction. Cox-de Boor recursion.
template <class T, class N>
MLIP_INLINE void spline_taps(const N& fraction, N (&taps)[kSplineTaps], N (&slopes)[kSplineTaps]) {
  taps[0] = N{} + T(1);
  MLIP_UNROLL
  for (int degree = 1; degree < kSplineTaps; ++degree) {
    N rising{};
    N previous{};
    MLIP_UNROLL
    for (int k = 0; k < degree; ++k) {
      const N lower = taps[k];
      const N share = lower * (T(1) / T(degree));
      slopes[k] = previous - lower;
      taps[k] = rising + share * (-fraction + T(k + 1));
      rising = share * (fraction + T(degree - k - 1));
      previous = lower;
    }
    taps[degree] = rising;
    slopes[degree] = previous;
  }
}

// `row(k)` loads the k-th row that the length reads.
template <class S, class Row>
MLIP_INLINE auto spline_value(const S (&taps)[kSplineTaps], const Row& row) {
  auto value = taps[0] * row(0);
  MLIP_UNROLL
  for (int k = 1; k < kSplineTaps; ++k) value += taps[k] * row(k);
  return value;
}

template <class N, class S, class Row>
MLIP_INLINE void spline_value_and_slope(const S (&taps)[kSplineTaps],
                                        const S (&slopes)[kSplineTaps], const Row& row, N& value,
                                        N& slope) {
  const auto first = row(0);
  value = taps[0] * first;
  slope = slopes[0] * first;
  MLIP_UNROLL
  for (int k = 1; k < kSplineTaps; ++k) {
    const auto coefficient = row(k);
    value += taps[k] * coefficient;
    slope += slopes[k] * coefficient;
  }
}

}  // namespace torchmlip::MLIP_TARGET
