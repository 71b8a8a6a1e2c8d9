// The message on a CPU. All filters of an edge are taken at once, and the sums stay in registers.
#pragma once

#include "kernels/cpu/edge_terms.h"
#include "kernels/message.h"

namespace torchmlip::MLIP_TARGET {

// One edge of a chunk and a few channels, as the bodies in kernels/message.h see them.
template <class T, bool IsDual, int Filters, bool General>
struct MessageEdge {
  using V = Channels<T, IsDual>;
  using N = Number<V, IsDual>;

  MLIP_INLINE MessageEdge(const Convolution<T>& job, const EdgeChunk<T, IsDual>& chunk, int edge,
                          int64_t channel, const ConvolutionGradients<T>& gradients = {})
      : direction{chunk.harmonics[1][edge], chunk.harmonics[2][edge], chunk.harmonics[3][edge]},
        weights_{job, chunk, Filters * kChannelBlock},
        gradients_(gradients),
        edge_(edge),
        channels_(job.channels),
        first_weight_(blocked_index(channel, job.weight_rows * Filters) + chunk.weight_index[edge]),
        first_source_(chunk.source_index[edge] + channel) {}

  MLIP_INLINE N source(int i) const {
    return V::template at<IsDual>(weights_.job.source, first_source_ + i * channels_);
  }
  template <bool WithSlope = true>
  MLIP_INLINE void load_filter(int p, N& filter, N& slope) const {
    slope = N{};
    weights_.template load<WithSlope>(edge_, first_weight_ + p * kChannelBlock, filter, slope);
  }
  MLIP_INLINE void add_to_source(int i, const N& gradient) const {
    if (gradients_.source)
      result_of(gradient).add_to(gradients_.source + first_source_ + i * channels_);
  }
  MLIP_INLINE void add_to_filter(int p, const N& gradient) const {
    weights_.add_gradient(edge_, first_weight_ + p * kChannelBlock, gradient, gradients_.weights);
  }

  const Number<T, IsDual> direction[3];

 private:
  const EdgeWeights<T, IsDual, General> weights_;
  const ConvolutionGradients<T> gradients_;
  const int edge_;
  const int64_t channels_, first_weight_, first_source_;
};

template <class T, bool IsDual, int Filters, bool General>
__attribute__((flatten)) void add_messages(const Convolution<T> job,
                                           const EdgeChunk<T, IsDual>& chunk, T* output) {
  using Edge = MessageEdge<T, IsDual, Filters, General>;
  using V = typename Edge::V;
  for (int64_t channel = 0; channel < job.channels; channel += V::kNumbers) {
    V sums[kMessageWidth] = {};
    for (int n = 0; n < chunk.count; ++n) {
      const Edge edge(job, chunk, chunk.by_row[n].edge, channel);
      const auto filter = [&](int p) {
        typename Edge::N value, slope;
        edge.template load_filter<false>(p, value, slope);
        return value;
      };
      add_message<Filters>(filter, [&](int i) { return edge.source(i); }, edge.direction, sums);
    }
    MLIP_UNROLL
    for (int k = 0; k < kMessageWidth; ++k) sums[k].add_to(output + k * job.channels + channel);
  }
}

template <class T, bool IsDual, int Filters, bool General>
__attribute__((flatten)) void pull_back_messages(const Convolution<T> job,
                                                 const EdgeChunk<T, IsDual>& chunk,
                                                 const T* grad_outputs,
                                                 const ConvolutionGradients<T> gradients) {
  using Edge = MessageEdge<T, IsDual, Filters, General>;
  using V = typename Edge::V;
  GeometryGradient<T, IsDual, kMessageWidth> geometry;
  for (int n = 0; n < chunk.count; ++n) {
    const int e = chunk.by_row[n].edge;
    Number<Vector<T>, IsDual> sums[kMessageWidth] = {};
    for (int64_t channel = 0; channel < job.channels; channel += V::kNumbers) {
      const Edge edge(job, chunk, e, channel, gradients);
      const auto grad_output = [&](int k) {
        return V::at(grad_outputs + k * job.channels + channel);
      };
      pull_back_message<Filters, typename Edge::N>(grad_output, edge, edge.direction, sums);
    }
    MLIP_UNROLL
    for (int k = 0; k < kMessageWidth; ++k) geometry.sums[e][k] = sums[k];
  }
  if (!gradients.vectors) return;
  geometry.clear(chunk.count, chunk.count, 1);  // the idle lanes
  geometry.add_to_vectors(chunk, 1, gradients.vectors);
}

// Calls work(the number of filters, `general`), both as constants.
template <bool IsDual, class Work>
MLIP_INLINE void with_filters(int filters, bool general, const Work& work) {
  const auto choose = [&](auto count) {
    if (IsDual || general) return work(count, std::true_type{});
    work(count, std::bool_constant<IsDual>{});
  };
  filters == 3 ? choose(Constant<3>{}) : choose(Constant<2>{});
}

template <class T, bool IsDual>
void message_forward(const Convolution<T>& job, const Launch& launch, T* output) {
  EdgeChunk<T, IsDual> chunk;
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    T* sums = output + row * kMessageWidth * job.channels;
    for (int64_t i = 0; i < kMessageWidth * job.channels; ++i) sums[i] = 0;
    chunk.for_each(job, row, [&] {
      with_filters<IsDual>(job.path_count, !job.intervals, [&](auto filters, auto general) {
        add_messages<T, IsDual, filters, general>(job, chunk, sums);
      });
    });
  }
}

template <class T, bool IsDual>
void message_backward(const Convolution<T>& job, const Launch& launch, const T* grad_outputs,
                      const ConvolutionGradients<T>& gradients) {
  EdgeChunk<T, IsDual> chunk;
  const bool is_general = !job.intervals || gradients.weights;
  for (int64_t row = launch.begin; row < launch.end; ++row) {
    const T* grad_output = grad_outputs + row * kMessageWidth * job.channels;
    chunk.for_each(job, row, [&] {
      with_filters<IsDual>(job.path_count, is_general, [&](auto filters, auto general) {
        pull_back_messages<T, IsDual, filters, general>(job, chunk, grad_output, gradients);
      });
    });
  }
}

}  // namespace torchmlip::MLIP_TARGET
