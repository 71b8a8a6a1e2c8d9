// The arithmetic of the convolution, for one path and one lane of channels.
//
// The coupling tensor is the same for all edges of an atom, so it is applied once per atom, to the
//   moments[i][j] = sum over edges of weight * source[i] * Y[j].
// What remains for each edge is a small dense outer product. Its shape is a template argument, so
// any set of paths runs from registers and no signature needs generated code.
#pragma once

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

// The gradient of sum_ij seeds[i][j] * moments[i][j] by one edge's source and weight. The latter is
// added to.
template <int Rows, int Width, class V, class N, class S>
MLIP_INLINE void edge_feature_gradients(const V (&seeds)[Rows][Width], const N& weight,
                                        const N (&source)[Rows], const S (&harmonics)[Width],
                                        N (&source_gradient)[Rows], N& weight_gradient) {
  MLIP_UNROLL
  for (int i = 0; i < Rows; ++i) {
    N projected = harmonics[0] * seeds[i][0];
    MLIP_UNROLL
    for (int j = 1; j < Width; ++j) projected += harmonics[j] * seeds[i][j];
    source_gradient[i] = projected * weight;
    weight_gradient += projected * source[i];
  }
}

// The same by the edge's harmonics, added to harmonic_gradient[0 .. Width]. The caller sums it over
// channels.
template <int Rows, int Width, class V, class N>
MLIP_INLINE void add_harmonic_gradients(const V (&seeds)[Rows][Width], const N& weight,
                                        const N (&source)[Rows], N* harmonic_gradient) {
  N weighted[Rows];
  MLIP_UNROLL
  for (int i = 0; i < Rows; ++i) weighted[i] = weight * source[i];
  MLIP_UNROLL
  for (int j = 0; j < Width; ++j) {
    N sum = harmonic_gradient[j];
    MLIP_UNROLL
    for (int i = 0; i < Rows; ++i) sum += weighted[i] * seeds[i][j];
    harmonic_gradient[j] = sum;
  }
}

}  // namespace torchmlip::MLIP_TARGET
