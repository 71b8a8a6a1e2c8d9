// The arithmetic of the message, for one edge and one lane of channels:
//   output[0]     += filter[0] * source[0]
//   output[1 + k] += filter[1] * source[1] * Y_1k  +  filter[2] * source[2 + k]
// With two filters the last term and its sources are absent.
#pragma once

#include "kernels/number.h"

namespace torchmlip::MLIP_TARGET {

// V is a lane of channels, N is V or its dual, and S is a scalar or its dual. `filter(p)` and
// `source(i)` load an N.
template <int Filters, class V, class S, class Filter, class Source>
MLIP_INLINE void add_message(const Filter& filter, const Source& source, const S (&direction)[3],
                             V (&sums)[kMessageWidth]) {
  sums[0] += result_of(filter(0) * source(0));
  const auto directed = filter(1) * source(1);
  MLIP_UNROLL
  for (int k = 0; k < 3; ++k) sums[1 + k] += result_of(directed * direction[k]);
  if constexpr (Filters == 3) {
    const auto on_vectors = filter(2);
    MLIP_UNROLL
    for (int k = 0; k < 3; ++k) sums[1 + k] += result_of(on_vectors * source(2 + k));
  }
}

// One edge's share in the gradient of sum_k grad_output(k) * output[k]. `edge` loads the inputs and
// takes the gradients with respect to them. Those of the length (entry 0) and of Y_1 are added to
// `grad_geometry`.
template <int Filters, class N, class S, class GradOutput, class Edge, class Sum>
MLIP_INLINE void pull_back_message(const GradOutput& grad_output, const Edge& edge,
                                   const S (&direction)[3], Sum (&grad_geometry)[kMessageWidth]) {
  N filter, slope;
  const auto finish = [&](int p, const N& grad_filter) {
    grad_geometry[0] += grad_filter * slope;
    edge.add_to_filter(p, grad_filter);
  };

  edge.load_filter(0, filter, slope);
  edge.add_to_source(0, filter * grad_output(0));
  finish(0, edge.source(0) * grad_output(0));

  edge.load_filter(1, filter, slope);
  const N source = edge.source(1);
  const N directed = filter * source;
  N along = direction[0] * grad_output(1);
  MLIP_UNROLL
  for (int k = 0; k < 3; ++k) {
    if (k > 0) along += direction[k] * grad_output(1 + k);
    grad_geometry[1 + k] += directed * grad_output(1 + k);
  }
  edge.add_to_source(1, along * filter);
  finish(1, along * source);

  if constexpr (Filters == 3) {
    edge.load_filter(2, filter, slope);
    N grad_filter = edge.source(2) * grad_output(1);
    MLIP_UNROLL
    for (int k = 0; k < 3; ++k) {
      if (k > 0) grad_filter += edge.source(2 + k) * grad_output(1 + k);
      edge.add_to_source(2 + k, filter * grad_output(1 + k));
    }
    finish(2, grad_filter);
  }
}

}  // namespace torchmlip::MLIP_TARGET
