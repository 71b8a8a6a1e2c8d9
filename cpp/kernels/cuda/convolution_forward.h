// The convolution in CUDA. Edges are innermost, so that the moments stay in registers.
#pragma once

#include "kernels/convolution.h"
#include "kernels/cuda/warp_edges.h"

namespace torchmlip::MLIP_TARGET {

inline constexpr int kMostRows = 3;  // of a path's moments at once

template <class T, bool IsDual>
struct ConvolutionForward {
  using N = Scalar<T, IsDual>;

  const Convolution<T>& job;
  const WarpEdges<T, IsDual>& edges;
  LaneArray<T> tile;  // in shared memory, which the coupling can index and registers cannot be
  int count;
  int64_t channel;
  T* output;  // this thread's channel of the row

  MLIP_DEVICE void add_path(int index) const {
    const ConvolutionPath path = job.paths[index];
    const int width = 2 * path.edge_degree + 1;
    const int64_t weight =
        blocked_index(channel, job.weight_rows * job.path_count) + index * kChannelBlock;
    for (int row = 0, term = path.term_begin; row < path.source_width;) {
      const int rows = path.source_width - row >= kMostRows ? kMostRows : 1;
      const int64_t source = (path.source_first + row) * job.channels + channel;
      with_degree(path.edge_degree, [&](auto degree) {
        constexpr int l = decltype(degree)::value;
        rows == 1 ? sum_moments<1, l>(weight, source) : sum_moments<kMostRows, l>(weight, source);
      });
      for (; term < path.term_end && job.terms[term].moment < (row + rows) * width; ++term) {
        const CouplingTerm<T> coupling = job.terms[term];
        output[coupling.output * job.channels] +=
            coupling.value * tile[coupling.moment - row * width];
      }
      row += rows;
    }
  }

  template <int Rows, int Degree>
  MLIP_DEVICE void sum_moments(int64_t first_weight, int64_t first_source) const {
    constexpr int width = 2 * Degree + 1;
    T moments[Rows][width] = {};
    for (int e = 0; e < count; ++e) {
      N weight, slope, source[Rows], harmonics[width];
      edges.load_weight(job, e, first_weight, weight, slope);
      edges.template load_harmonics<Degree>(e, harmonics);
      MLIP_UNROLL
      for (int i = 0; i < Rows; ++i) {
        source[i] =
            load<IsDual>(job.source, first_source + edges.source_index[e] + i * job.channels);
      }
      add_edge_to_moments(weight, source, harmonics, moments);
    }
    MLIP_UNROLL
    for (int m = 0; m < Rows * width; ++m) tile[m] = moments[m / width][m % width];
  }
};

template <class T, bool IsDual>
__global__ void __launch_bounds__(kWarp)
    convolution_forward_kernel(const Convolution<T> job, const Launch launch, T* output) {
  __shared__ WarpEdges<T, IsDual> edges;
  __shared__ T tiles[kMostRows * kMaxWidth * kWarp];
  for_each_task(launch, job.channels, [&](const Task task) {
    T* own = output + task.row * job.output_width * job.channels + task.channel;
    for (int k = 0; task.is_active && k < job.output_width; ++k) own[k * job.channels] = 0;
    edges.for_each(job, task.row, [&](int64_t, int count) {
      const ConvolutionForward<T, IsDual> pass{job,   edges,        {tiles + threadIdx.x},
                                               count, task.channel, own};
      for (int p = 0; task.is_active && p < job.path_count; ++p) pass.add_path(p);
    });
  });
}

template <class T, bool IsDual>
void convolution_forward(const Convolution<T>& job, const Launch& launch, T* output) {
  start(convolution_forward_kernel<T, IsDual>, job, launch, output);
}

}  // namespace torchmlip::MLIP_TARGET
