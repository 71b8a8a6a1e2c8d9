// The arithmetic of the convolution, for one path and one lane of channels.
//
// The coupling tensor is the same for all edges of an atom, so it is applied once per atom, to the
//   moments[i][j] = sum over edges of weight * source[i] * Y[j].
// What remains for each edge is a small dense outer product. Its shape is a template argument, so
// any set of paths runs from registers and no signature needs generated code.
#pragma once

#include <type_traits>

#include "kernels/number.h"

namespace torchmlip::MLIP_TARGET {

// V is a lane of channels, N is V or its dual, and S is a scalar or its dual.
template <int Rows, int Width, class V, class N, class S>
MLIP_INLINE void add_edge_to_moments(const N& weight, const N (&source)[Rows],
                                     const S (&harmonics)[Width], V (&moments)[Rows][Width]) {
  MLIP_UNROLL
  for (int i = 0; i < Rows; ++i) {
    const N weighted = weight * source[i];
    MLIP_UNROLL
    for (int j = 0; j < Width; ++j) moments[i][j] += result_of(weighted * harmonics[j]);
  }
}

// One edge's share in the gradient of sum_j grad_output(j) * moments[i][j], for one row i. Returns
// that of weight * source[i], and adds those of the harmonics to sums that the caller takes over
// channels.
template <int Width, bool WithHarmonics, class N, class S, class GradOutput, class Sum>
MLIP_INLINE N pull_back_row(const GradOutput& grad_output, const N& weighted,
                            const S (&harmonics)[Width], Sum* grad_harmonics) {
  const auto first = grad_output(0);
  N projected = harmonics[0] * first;
  if constexpr (WithHarmonics) grad_harmonics[0] += weighted * first;
  MLIP_UNROLL
  for (int j = 1; j < Width; ++j) {
    const auto grad_moment = grad_output(j);
    projected += harmonics[j] * grad_moment;
    if constexpr (WithHarmonics) grad_harmonics[j] += weighted * grad_moment;
  }
  return projected;
}

// Calls work(std::integral_constant<int, degree>).
template <int Degree = 0, class Work>
MLIP_INLINE void with_degree(int degree, const Work& work) {
  if constexpr (Degree < kMaxDegree) {
    if (degree != Degree) return with_degree<Degree + 1>(degree, work);
  }
  work(std::integral_constant<int, Degree>{});
}

}  // namespace torchmlip::MLIP_TARGET
