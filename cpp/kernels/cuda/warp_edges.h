// The geometry of up to 32 edges of one atom, in shared memory. Each lane prepares one edge.
#pragma once

#include "kernels/cuda/warp.h"
#include "kernels/harmonics.h"
#include "kernels/spline.h"

namespace torchmlip::MLIP_TARGET {

template <class T, bool IsDual>
struct WarpEdges {
  using N = Scalar<T, IsDual>;

  int64_t source_index[kWarp];  // of the neighbour's first number in the source
  int64_t weight_index[kWarp];  // of the edge's first row in a block of weights
  N unit[3][kWarp];
  N inverse_length[kWarp];
  N harmonics[kMaxHarmonics][kWarp];
  N taps[kSplineTaps][kWarp];
  N slopes[kSplineTaps][kWarp];  // per unit of length

  // work(first edge, count) for each chunk of the edges of one row of the output.
  template <class Work>
  MLIP_DEVICE void for_each(const Convolution<T>& job, int64_t row, const Work& work) {
    const int64_t atom = job.centers ? job.centers[row] : row;
    const int64_t end = job.ends ? job.ends[atom] : job.offsets[atom + 1];
    for (int64_t first = job.offsets[atom]; first < end; first += kWarp) {
      const int count = end - first < kWarp ? int(end - first) : kWarp;
      if (int(threadIdx.x) < count) prepare(job, atom, first + threadIdx.x, threadIdx.x);
      __syncwarp();
      work(first, count);
      __syncwarp();
    }
  }

  // `first` is the index of the path's weight in row 0.
  MLIP_DEVICE void load_weight(const Convolution<T>& job, int e, int64_t first, N& weight,
                               N& slope) const {
    const auto row = [&](int k) {
      return load<IsDual>(job.weights, first + weight_index[e] + k * row_numbers(job));
    };
    if (!job.intervals) {
      weight = row(0);
      slope = N{};
      return;
    }
    N own_taps[kSplineTaps], own_slopes[kSplineTaps];
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      own_taps[k] = taps[k][e];
      own_slopes[k] = slopes[k][e];
    }
    spline_value_and_slope(own_taps, own_slopes, row, weight, slope);
  }

  template <int Degree>
  MLIP_DEVICE void load_harmonics(int e, N (&values)[2 * Degree + 1]) const {
    MLIP_UNROLL
    for (int j = 0; j <= 2 * Degree; ++j) values[j] = harmonics[Degree * Degree + j][e];
  }

  // `first` is the gradient with respect to the path's weight in row 0.
  MLIP_DEVICE void add_weight_gradient(const Convolution<T>& job, int e, T* first,
                                       const N& grad_weight) const {
    T* rows = first + weight_index[e];
    if (!job.intervals) {
      *rows += result_of(grad_weight);
      return;
    }
    for (int k = 0; k < kSplineTaps; ++k) {
      atomicAdd(rows + k * row_numbers(job), result_of(grad_weight * taps[k][e]));
    }
  }

  // Sums each lane's gradients with respect to an edge's length and harmonics, in place of its
  // spent harmonics.
  MLIP_DEVICE void keep_geometry_gradient(int e, const N (*by_lane)[kWarp + 1], int count) {
    __syncwarp();
    if (const int j = threadIdx.x; j < count) {
      N sum{};
      for (int lane = 0; lane < kWarp; ++lane) sum += by_lane[j][lane];
      harmonics[j][e] = sum;
    }
    __syncwarp();
  }

  // From the sums that were kept.
  MLIP_DEVICE void add_vector_gradient(int e, int max_degree, T* grad_vector) const {
    const N direction[3] = {unit[0][e], unit[1][e], unit[2][e]};
    N sums[kMaxHarmonics], gradient[3];
    MLIP_UNROLL
    for (int j = 0; j < kMaxHarmonics; ++j) sums[j] = harmonics[j][e];
    edge_vector_gradient<T>(direction, inverse_length[e], max_degree, sums, gradient);
    MLIP_UNROLL
    for (int axis = 0; axis < 3; ++axis) atomicAdd(grad_vector + axis, result_of(gradient[axis]));
  }

  static MLIP_DEVICE int64_t row_numbers(const Convolution<T>& job) {
    return job.path_count * int64_t{kChannelBlock};
  }

 private:
  MLIP_DEVICE void prepare(const Convolution<T>& job, int64_t atom, int64_t edge, int e) {
    N vector[3];
    MLIP_UNROLL
    for (int axis = 0; axis < 3; ++axis) vector[axis] = load<IsDual>(job.vectors, 3 * edge + axis);
    const N squared = vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2];
    const N inverse = inverse_root_from(squared, T(1) / T(sqrt(value_of(squared))));
    inverse_length[e] = inverse;
    MLIP_UNROLL
    for (int axis = 0; axis < 3; ++axis) unit[axis][e] = vector[axis] = vector[axis] * inverse;
    N values[kMaxHarmonics];
    Harmonics<T, N>(vector).evaluate(kMaxDegree, values);
    MLIP_UNROLL
    for (int j = 0; j < kMaxHarmonics; ++j) harmonics[j][e] = values[j];

    const int64_t neighbor = job.neighbors[edge];
    int64_t row = edge;
    if (job.intervals) {
      const int64_t pair = job.species[atom] * job.element_count + job.species[neighbor];
      row = job.pair_tables[pair] * (job.intervals + kSplineTaps - 1) +
            prepare_spline(job, squared * inverse, e);
    }
    source_index[e] =
        (job.source_by_element ? job.species[neighbor] : neighbor) * job.source_stride;
    weight_index[e] = row * row_numbers(job);
  }

  // Returns the knot. Beyond the cutoff, and for a length that is NaN, that is 0, as are the taps.
  MLIP_DEVICE int prepare_spline(const Convolution<T>& job, const N& length, int e) {
    const T per_length = T(job.intervals) / job.cutoff;
    const N position = length * per_length;
    const bool inside = value_of(position) < T(job.intervals);
    const int knot = inside ? int(value_of(position)) : 0;
    N tap[kSplineTaps], slope[kSplineTaps];
    spline_taps<T>(position + T(-knot), tap, slope);
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      taps[k][e] = inside ? tap[k] : N{};
      slopes[k][e] = inside ? slope[k] * per_length : N{};
    }
    return knot;
  }
};

}  // namespace torchmlip::MLIP_TARGET
