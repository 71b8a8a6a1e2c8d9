// A team takes 16 channels of one atom through its edges, 16 at a time. Each lane prepares one
// edge's geometry in shared memory, and then all lanes go through the edges together.
#pragma once

#include <cstddef>

#include "kernels/cuda/lanes.h"
#include "kernels/harmonics.h"
#include "kernels/spline.h"

namespace torchmlip::cuda {

template <class N>
struct alignas(16) SplineFactors {
  N of[kSplineTaps];
  int32_t row, pair;  // of the weights and of the elements; these stand with the taps only
};

template <class N>
struct EdgeRecord {
  SplineFactors<N> taps, slopes;  // the latter per unit of length
  N unit[3], inverse_length;
  int32_t source_row;
  N harmonics[kMaxHarmonics];  // only those up to the job's degree have room
};

template <class T, bool IsDual, bool IsFactored = false>
class Team {
 public:
  using N = Scalar<T, IsDual>;
  using Edge = EdgeRecord<N>;
  static_assert(offsetof(Edge, harmonics) + kMaxHarmonics * sizeof(N) <=
                edge_record_bytes(sizeof(N), kMaxDegree));

  // A team beyond the last row has no edges, but takes part in its warp's exchanges.
  MLIP_DEVICE explicit Team(const EdgeCall<T>& given) : call(given), job(given.job) {
    const int64_t team = thread_in_grid() / kTeam;
    const unsigned blocks = unsigned(job.channels / kChannelBlock);
    row = call.rows.begin + unsigned(team) / blocks;
    channel = int(unsigned(team) % blocks) * kChannelBlock + lane();
    is_active = row < call.rows.end;
    if (is_active) {
      atom_ = job.centers ? job.centers[row] : row;
      first_edge_ = job.offsets[atom_];
      edge_count_ = int((job.ends ? job.ends[atom_] : job.offsets[atom_ + 1]) - first_edge_);
    }
    most_edges_ = max(edge_count_, of_partner(edge_count_, kTeam));
    const int columns = IsFactored ? call.factors.function_count : job.path_count;
    row_numbers_ = columns * kChannelBlock;
    first_weight_ = blocked_index(channel, job.weight_rows * columns);
  }

  static MLIP_DEVICE int lane() { return threadIdx.x % kTeam; }
  MLIP_DEVICE LaneArray<T> numbers() const {
    return own_numbers<T>(blockDim.x * call.record_bytes);
  }
  MLIP_DEVICE int64_t output_index() const {
    return row * job.output_width * job.channels + channel;
  }

  // The records of a warp's two teams alternate.
  MLIP_DEVICE Edge& edge(int e) const {
    const int place = threadIdx.x / kWarp * kWarp + 2 * e + threadIdx.x / kTeam % 2;
    return *reinterpret_cast<Edge*>(shared_memory() + place * call.record_bytes);
  }

  // work(first edge, this team's count, the larger count of the warp's two teams)
  template <class Work>
  MLIP_DEVICE void for_each_chunk(const Work& work) const {
    for (int done = 0; done < most_edges_; done += kTeam) {
      const int count = min(kTeam, edge_count_ - done);
      if (lane() < count) prepare(first_edge_ + done + lane(), edge(lane()));
      __syncwarp();
      work(first_edge_ + done, count, min(kTeam, most_edges_ - done));
      __syncwarp();
    }
  }

  MLIP_DEVICE int64_t source_index(const Edge& edge, int component) const {
    return int64_t(edge.source_row) * int(job.source_stride) +
           (component * int(job.channels) + channel);
  }

  MLIP_DEVICE void load_weight(const Edge& edge, int path, N& weight, N& slope) const {
    if constexpr (IsFactored) {
      form_weight(edge, path, weight, slope);
    } else if (job.intervals) {
      interpolate(edge, path, weight, slope);
    } else {
      weight = load<IsDual>(job.weights, weight_index(edge.taps.row, path));
      slope = N{};
    }
  }

  MLIP_DEVICE void add_weight_gradient(const Edge& edge, int path, const N& gradient) const {
    if (IsFactored || !call.gradients.weights) return;
    T* rows = call.gradients.weights + weight_index(edge.taps.row, path);
    if (!job.intervals) {
      *rows = result_of(gradient);
      return;
    }
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      atomicAdd(rows + k * row_numbers_, result_of(gradient * edge.taps.of[k]));
    }
  }

  // Runs pull_back(edge, sums) on each edge, which adds this lane's gradients by the length (entry
  // 0, as Y_0 is constant) and by the harmonics. Their sums take the place of the spent harmonics,
  // and then each lane finishes one edge. `Count` is 4, or 32 for any degree.
  template <int Count, class PullBack>
  MLIP_DEVICE void pull_back_edges(const PullBack& pull_back) const {
    const int harmonic_count = (job.max_degree + 1) * (job.max_degree + 1);
    for_each_chunk([&](int64_t first, int count, int most) {
      for (int e = 0; e < most; ++e) {
        N sums[Count] = {};
        if (e < count) pull_back(edge(e), sums);
        if (!call.gradients.vectors) continue;
        const N total = sum_each_over_team < Count<kTeam ? Count : kTeam>(sums);
        __syncwarp();
        if (lane() < harmonic_count) edge(e).harmonics[lane()] = total;
        if constexpr (Count > kTeam) {
          if (harmonic_count <= kTeam) continue;
          const N further = sum_each_over_team<kTeam>(sums + kTeam);
          if (kTeam + lane() < harmonic_count) edge(e).harmonics[kTeam + lane()] = further;
        }
      }
      if (!call.gradients.vectors) return;
      __syncwarp();
      const int max_degree = Count < kTeam ? 1 : job.max_degree;
      if (lane() < count) add_vector_gradient(edge(lane()), max_degree, first + lane());
    });
  }

  const EdgeCall<T>& call;
  const Convolution<T>& job;
  int64_t row;
  int channel;
  bool is_active;

 private:
  MLIP_DEVICE int64_t weight_index(int table_row, int column) const {
    return first_weight_ + int64_t(table_row) * row_numbers_ + column * kChannelBlock;
  }

  MLIP_DEVICE void interpolate(const Edge& edge, int column, N& value, N& slope) const {
    const SplineFactors<N> taps = load_whole(edge.taps), slopes = load_whole(edge.slopes);
    const int64_t first = weight_index(taps.row, column);
    const auto table_row = [&](int k) {
      return load<IsDual>(job.weights, first + k * row_numbers_);
    };
    spline_value_and_slope(taps.of, slopes.of, table_row, value, slope);
  }

  // By the formulas of PairFactors.
  MLIP_DEVICE void form_weight(const Edge& edge, int path, T& weight, T& slope) const {
    const PairFactors<T>& factors = call.factors;
    const int64_t pairs = job.element_count * job.element_count;
    const T* values = factors.values + blocked_index(channel, pairs * factors.value_count) +
                      int64_t(edge.taps.pair) * factors.value_count * kChannelBlock;
    const int feature = factors.feature_of_path ? factors.feature_of_path[path] : path;
    const int shared = factors.shared_in_block[channel / kChannelBlock];
    weight = slope = 0;
    _Pragma("unroll 1") for (int k = 0; k <= shared; ++k) {
      T function, function_slope;
      interpolate(edge, k < shared ? k : factors.shared_count + feature, function, function_slope);
      const T factor = values[(k < shared ? 1 + feature * shared + k : 0) * kChannelBlock];
      weight += factor * function, slope += factor * function_slope;
    }
    if (!factors.feature_of_path) return;
    T base, base_slope;
    interpolate(edge, factors.function_count - job.path_count + path, base, base_slope);
    base += values[(factors.value_count - job.path_count + path) * kChannelBlock];
    slope = base * slope + base_slope * weight;
    weight *= base;
  }

  MLIP_DEVICE void add_vector_gradient(const Edge& edge, int max_degree, int64_t index) const {
    N gradient[3];
    edge_vector_gradient<T>(edge.unit, edge.inverse_length, max_degree, edge.harmonics, gradient);
    MLIP_UNROLL
    for (int axis = 0; axis < 3; ++axis) {
      atomicAdd(call.gradients.vectors + 3 * index + axis, result_of(gradient[axis]));
    }
  }

  MLIP_DEVICE void prepare(int64_t index, Edge& edge) const {
    N vector[3];
    MLIP_UNROLL
    for (int axis = 0; axis < 3; ++axis) vector[axis] = load<IsDual>(job.vectors, 3 * index + axis);
    const N squared = vector[0] * vector[0] + vector[1] * vector[1] + vector[2] * vector[2];
    const N inverse = inverse_root_from(squared, T(1) / sqrt(value_of(squared)));
    edge.inverse_length = inverse;
    MLIP_UNROLL
    for (int axis = 0; axis < 3; ++axis) edge.unit[axis] = vector[axis] = vector[axis] * inverse;
    Harmonics<T, N>(vector).evaluate(job.max_degree, edge.harmonics);

    const int64_t neighbor = job.neighbors[index];
    edge.source_row = int(job.source_by_element ? job.species[neighbor] : neighbor);
    edge.taps.row = int(index);
    if (!job.intervals) return;
    edge.taps.pair = int(job.species[atom_] * job.element_count + job.species[neighbor]);
    edge.taps.row = int(job.pair_tables[edge.taps.pair] * (job.intervals + kSplineTaps - 1)) +
                    prepare_spline(squared * inverse, edge);
  }

  // Returns the knot. Beyond the cutoff, and for a length that is NaN, that is 0, as are the taps.
  MLIP_DEVICE int prepare_spline(const N& length, Edge& edge) const {
    const auto [first, start, per_length] =
        value_of(length) < job.joint.length ? inner_piece(job) : outer_piece(job);
    const N position = (length + -start) * per_length + first;
    const bool inside = value_of(position) < T(int(job.intervals));
    const int knot = inside ? int(value_of(position)) : 0;
    N taps[kSplineTaps], slopes[kSplineTaps];
    spline_taps<T>(position + T(-knot), taps, slopes);
    MLIP_UNROLL
    for (int k = 0; k < kSplineTaps; ++k) {
      edge.taps.of[k] = inside ? taps[k] : N{};
      edge.slopes.of[k] = inside ? slopes[k] * per_length : N{};
    }
    return knot;
  }

  int64_t atom_ = 0, first_edge_ = 0, first_weight_;
  int edge_count_ = 0, most_edges_, row_numbers_;
};

}  // namespace torchmlip::cuda
