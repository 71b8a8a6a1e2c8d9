// The convolution in CUDA. Forward, edges are innermost, so that the moments stay in registers.
// Backward, paths are, so that an edge's gradients are summed over the team only once.
#pragma once

#include "kernels/convolution.h"
#include "kernels/cuda/team.h"

namespace torchmlip::cuda {

template <int Degree, class N>
MLIP_DEVICE void load_harmonics(const EdgeRecord<N>& edge, N (&values)[2 * Degree + 1]) {
  MLIP_UNROLL
  for (int j = 0; j <= 2 * Degree; ++j) values[j] = edge.harmonics[Degree * Degree + j];
}

// The moments go to shared memory, which the coupling can index and registers cannot be.
template <int Rows, int Degree, class T, bool IsDual, bool IsFactored>
MLIP_DEVICE void sum_moments(const Team<T, IsDual, IsFactored>& team, int count, int path,
                             int first_source) {
  using N = Scalar<T, IsDual>;
  constexpr int width = 2 * Degree + 1;
  T moments[Rows][width] = {};
  _Pragma("unroll 1") for (int e = 0; e < count; ++e) {
    const EdgeRecord<N>& edge = team.edge(e);
    N weight, slope, source[Rows], harmonics[width];
    team.load_weight(edge, path, weight, slope);
    load_harmonics<Degree>(edge, harmonics);
    MLIP_UNROLL
    for (int i = 0; i < Rows; ++i) {
      source[i] = load<IsDual>(team.job.source, team.source_index(edge, first_source + i));
    }
    add_edge_to_moments(weight, source, harmonics, moments);
  }
  MLIP_UNROLL
  for (int m = 0; m < Rows * width; ++m) team.numbers()[m] = moments[m / width][m % width];
}

template <class T, bool IsDual, bool IsFactored>
MLIP_DEVICE void convolution_forward(const EdgeCall<T>& call) {
  const Team<T, IsDual, IsFactored> team(call);
  const Convolution<T>& job = call.job;
  const int channels = int(job.channels);
  T* const output = call.output + team.output_index();
  for (int k = 0; team.is_active && k < job.output_width; ++k) output[k * channels] = 0;
  team.for_each_chunk([&](int64_t, int count, int) {
    for (int p = 0; count > 0 && p < job.path_count; ++p) {
      const ConvolutionPath path = job.paths[p];
      const int width = 2 * path.edge_degree + 1;
      for (int row = 0, t = path.term_begin; row < path.source_width;) {
        const int rows = path.source_width - row >= kMostRows ? kMostRows : 1;
        with_degree(path.edge_degree, [&](auto degree) {
          constexpr int l = decltype(degree)::value;
          rows == 1 ? sum_moments<1, l>(team, count, p, path.source_first + row)
                    : sum_moments<kMostRows, l>(team, count, p, path.source_first + row);
        });
        for (; t < path.term_end && job.terms[t].moment < (row + rows) * width; ++t) {
          const CouplingTerm<T> term = job.terms[t];
          // No other thread adds here, but an atomic does not wait for the old value.
          atomicAdd(output + term.output * channels,
                    term.value * team.numbers()[term.moment - row * width]);
        }
        row += rows;
      }
    }
  });
}

// `first_moment` is where the gradients of the path's moments begin among the lane's numbers.
template <int Degree, class T, bool IsDual, bool IsFactored, class N>
MLIP_DEVICE void pull_back_path(const Team<T, IsDual, IsFactored>& team, const EdgeRecord<N>& edge,
                                int index, const ConvolutionPath& path, int first_moment, N* sums) {
  constexpr int width = 2 * Degree + 1;
  N weight, slope, harmonics[width], grad_weight{};
  team.load_weight(edge, index, weight, slope);
  load_harmonics<Degree>(edge, harmonics);
  T* const grad_source = team.call.gradients.source;
  _Pragma("unroll 1") for (int i = 0; i < path.source_width; ++i) {
    const int64_t at = team.source_index(edge, path.source_first + i);
    const N source = load<IsDual>(team.job.source, at);
    const auto grad_moment = [&](int j) { return team.numbers()[first_moment + i * width + j]; };
    const N projected = pull_back_row<width, (Degree > 0)>(grad_moment, weight * source, harmonics,
                                                           sums + Degree * Degree);
    grad_weight += projected * source;
    if (grad_source) atomicAdd(grad_source + at, result_of(projected * weight));
  }
  sums[0] += grad_weight * slope;
  team.add_weight_gradient(edge, index, grad_weight);
}

// Paths go in groups whose moments' gradients fit the lane's numbers.
template <class T, bool IsDual, bool IsFactored>
MLIP_DEVICE void convolution_backward(const EdgeCall<T>& call) {
  using N = Scalar<T, IsDual>;
  const Team<T, IsDual, IsFactored> team(call);
  const Convolution<T>& job = call.job;
  const LaneArray<T> grad_moments = team.numbers();
  const T* const grad_output = call.grad_output + team.output_index();
  for (int first = 0, end = 0; first < job.path_count; first = end) {
    const int before = job.paths[first].moment_first;
    for (; end < job.path_count; ++end) {
      const ConvolutionPath path = job.paths[end];
      const int place = path.moment_first - before;
      const int moments = path.source_width * (2 * path.edge_degree + 1);
      if (place + moments > call.lane_numbers) break;
      for (int m = 0; m < moments; ++m) grad_moments[place + m] = 0;
      for (int t = path.term_begin; team.is_active && t < path.term_end; ++t) {
        const CouplingTerm<T> term = job.terms[t];
        grad_moments[place + term.moment] += term.value * grad_output[term.output * job.channels];
      }
    }
    team.template pull_back_edges<2 * kTeam>([&](const EdgeRecord<N>& edge, N* sums) {
      for (int p = first; p < end; ++p) {
        const ConvolutionPath path = job.paths[p];
        with_degree(path.edge_degree, [&](auto degree) {
          pull_back_path<decltype(degree)::value>(team, edge, p, path, path.moment_first - before,
                                                  sums);
        });
      }
    });
  }
}

}  // namespace torchmlip::cuda
