// The message in CUDA. A thread keeps its channel's four sums, or their gradients, in registers.
#pragma once

#include "kernels/cuda/team.h"
#include "kernels/message.h"

namespace torchmlip::cuda {

// One edge and one channel, as the bodies in kernels/message.h see them.
template <class T, bool IsDual>
struct MessageEdge {
  using N = Scalar<T, IsDual>;

  const Team<T, IsDual>& team;
  const EdgeRecord<N>& edge;
  const N direction[3] = {edge.harmonics[1], edge.harmonics[2], edge.harmonics[3]};

  MLIP_DEVICE N source(int i) const {
    return load<IsDual>(team.job.source, team.source_index(edge, i));
  }
  MLIP_DEVICE void load_filter(int p, N& filter, N& slope) const {
    team.load_weight(edge, p, filter, slope);
  }
  MLIP_DEVICE void add_to_source(int i, const N& gradient) const {
    T* const sums = team.call.gradients.source;
    if (sums) atomicAdd(sums + team.source_index(edge, i), result_of(gradient));
  }
  MLIP_DEVICE void add_to_filter(int p, const N& gradient) const {
    team.add_weight_gradient(edge, p, gradient);
  }
};

template <class T, bool IsDual>
MLIP_DEVICE void message_forward(const EdgeCall<T>& call) {
  const Team<T, IsDual> team(call);
  T sums[kMessageWidth] = {};
  team.for_each_chunk([&](int64_t, int count, int) {
    _Pragma("unroll 1") for (int e = 0; e < count; ++e) {
      const MessageEdge<T, IsDual> edge{team, team.edge(e)};
      const auto source = [&](int i) { return edge.source(i); };
      const auto filter = [&](int p) {
        Scalar<T, IsDual> value, slope;
        edge.load_filter(p, value, slope);
        return value;
      };
      call.job.path_count == 3 ? add_message<3>(filter, source, edge.direction, sums)
                               : add_message<2>(filter, source, edge.direction, sums);
    }
  });
  if (!team.is_active) return;
  MLIP_UNROLL
  for (int k = 0; k < kMessageWidth; ++k) {
    call.output[team.output_index() + k * call.job.channels] = sums[k];
  }
}

template <class T, bool IsDual>
MLIP_DEVICE void message_backward(const EdgeCall<T>& call) {
  using N = Scalar<T, IsDual>;
  const Team<T, IsDual> team(call);
  T incoming[kMessageWidth] = {};
  MLIP_UNROLL
  for (int k = 0; k < kMessageWidth; ++k) {
    if (team.is_active) incoming[k] = call.grad_output[team.output_index() + k * call.job.channels];
  }
  const auto grad_output = [&](int k) { return incoming[k]; };
  team.template pull_back_edges<kMessageWidth>(
      [&](const EdgeRecord<N>& record, N(&sums)[kMessageWidth]) {
        const MessageEdge<T, IsDual> edge{team, record};
        call.job.path_count == 3 ? pull_back_message<3, N>(grad_output, edge, edge.direction, sums)
                                 : pull_back_message<2, N>(grad_output, edge, edge.direction, sums);
      });
}

}  // namespace torchmlip::cuda
