#include "engine/radial.h"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "engine/array_math.h"
#include "engine/splines.h"

namespace torchmlip {
namespace {

// A table for each pair of elements pays only while the tables stay in cache.
constexpr int64_t kMostFoldedNumbers = 1 << 22;
// How much slower a multiply-add is in the convolution than in a matrix product.
constexpr double kEdgePenalty = 1.7;

int64_t blocks_of(int64_t channels) { return (channels + kChannelBlock - 1) / kChannelBlock; }

// Weighted multiply-adds for an atom's energy and forces. Without matrices, `width` is 0.
double cost_of(int64_t degrees, int64_t channels, int64_t width, double neighbors) {
  const double on_edges = neighbors * double(18 * degrees + 3 * degrees * degrees) * kEdgePenalty;
  return (on_edges + double(3 * degrees * degrees * width)) * double(blocks_of(channels));
}

// [centres or 1, neighbours, rows, degrees, channels], with the sources in them.
Array tables_by_pair(const FirstLayer& layer, int64_t elements, int64_t centers) {
  const auto first = layer.tables.pair_tables.begin();
  Array tables = take(layer.tables.coefficients, 0, {first, first + centers * elements});
  tables.shape[0] = elements;
  tables.shape.insert(tables.shape.begin(), centers);
  return layer.sources.values.empty() ? tables : contract("anrlc,nc->anrlc", tables, layer.sources);
}

RadialTables as_tables(Array by_pair, int64_t elements) {
  by_pair.shape[1] *= by_pair.shape[0];
  by_pair.shape.erase(by_pair.shape.begin());
  std::vector<int64_t> pair_tables(elements * elements);
  for (int64_t pair = 0; pair < elements * elements; ++pair) {
    pair_tables[pair] = pair % by_pair.shape[0];
  }
  return {std::move(by_pair), pair_tables};
}

double dot(const double* first, const double* second, int64_t count) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int64_t i = 0; i < count; ++i) sum += first[i] * second[i];
  return sum;
}

// Orthonormal rows whose combinations match each of `rows` [count, width] within `tolerance`.
// Stops, and returns more than `most` rows, if that many do not suffice.
// Gram-Schmidt on what is left of the rows. Each new direction starts as the longest of them, and
// one step of power iteration turns it towards their leading singular vector.
std::vector<double> spanning_rows(std::vector<double> rows, int64_t width, double tolerance,
                                  int64_t most) {
  std::vector<double> basis;
  const int64_t total = std::ssize(rows);
  const auto is_matched = [=](double rest) { return std::abs(rest) <= tolerance; };
  while (std::ssize(basis) <= most * width && !std::ranges::all_of(rows, is_matched)) {
    const double* longest = rows.data();
    double longest_square = 0;
    for (int64_t first = 0; first < total; first += width) {
      const double square = dot(&rows[first], &rows[first], width);
      if (square > longest_square) longest_square = square, longest = &rows[first];
    }
    std::vector<double> direction(width);
    for (int64_t first = 0; first < total; first += width) {
      add_multiple(direction.data(), dot(&rows[first], longest, width) / longest_square,
                   &rows[first], width);
    }
    for (size_t first = 0; first < basis.size(); first += width) {
      add_multiple(direction.data(), -dot(&basis[first], direction.data(), width), &basis[first],
                   width);
    }
    const double length = std::sqrt(dot(direction.data(), direction.data(), width));
    for (double& component : direction) component /= length;
    for (int64_t first = 0; first < total; first += width) {
      add_multiple(&rows[first], -dot(&rows[first], direction.data(), width), direction.data(),
                   width);
    }
    basis.insert(basis.end(), direction.begin(), direction.end());
  }
  return basis;
}

// [centres, degrees, rank, channels]; empty if a rank of `most` does not do. Smooth functions span
// a small space, however many channels mix them.
Array spanning_basis(const Array& by_pair, double tolerance, int64_t most) {
  const int64_t centers = by_pair.shape[0], degrees = by_pair.shape[3], channels = by_pair.shape[4];
  const auto [lowest, highest] = std::ranges::minmax(by_pair.values);
  Array basis({centers, degrees, most, channels});
  int64_t rank = 1;
  for (int64_t center = 0; center < centers; ++center) {
    const Array own = take(by_pair, 0, {center});
    for (int64_t degree = 0; degree < degrees; ++degree) {
      const std::vector<double> rows = spanning_rows(take(own, 3, {degree}).values, channels,
                                                     tolerance * std::max(-lowest, highest), most);
      rank = std::max(rank, std::ssize(rows) / channels);
      if (rank > most) return {};
      std::ranges::copy(rows, &basis.values[(center * degrees + degree) * most * channels]);
    }
  }
  std::vector<int64_t> used(rank);
  std::iota(used.begin(), used.end(), 0);
  return take(basis, 2, used);
}

}  // namespace

RadialFactors::RadialFactors(Array spline_tables, Array pair_values, int64_t shared,
                             std::vector<int64_t> path_features, int64_t path_count)
    : functions(std::move(spline_tables)),
      values(std::move(pair_values)),
      feature_of_path(std::move(path_features)),
      paths(path_count),
      shared_count(shared) {
  const int64_t bases = std::ssize(feature_of_path);
  feature_count = functions.shape[2] - shared_count - bases;
  require(feature_count > 0 && (bases ? bases : feature_count) == paths &&
              values.shape[2] == 1 + feature_count * shared_count + bases &&
              (!bases || std::ranges::max(feature_of_path) < feature_count),
          "the tables, the pairs' values and the paths do not fit each other");
}

std::vector<int> RadialFactors::shared_in_block() const {
  const int64_t channels = functions.shape[3];
  std::vector<int> counts(blocks_of(channels));
  for (int64_t i = 0; i < std::ssize(functions.values); ++i) {
    const bool is_shared = i / channels % functions.shape[2] < shared_count;
    if (is_shared && functions.values[i] != 0)
      counts[i % channels / kChannelBlock] = int(shared_count);
  }
  return counts;
}

int64_t RadialFactors::table_numbers() const {
  return values.shape[0] * values.shape[1] * functions.shape[1] * paths * functions.shape[3];
}

RadialTables RadialFactors::tables() const {
  const Array sampled = sample_splines(functions);
  const int64_t pairs = values.shape[0] * values.shape[1], samples = sampled.shape[1];
  const int64_t channels = sampled.shape[3];
  Array weights({pairs, samples, paths, channels});
  std::vector<double> features(feature_count * channels);
  for (int64_t row = 0; row < pairs * samples; ++row) {
    const double* shared = &sampled.values[row % samples * sampled.shape[2] * channels];
    const double* gate = &values.values[row / samples * values.shape[2] * channels];
    const double *function = shared + shared_count * channels, *value = gate + channels;
    for (int64_t m = 0; m < feature_count; ++m, function += channels) {
      double* feature = &features[m * channels];
      for (int64_t c = 0; c < channels; ++c) feature[c] = gate[c] * function[c];
      for (int64_t k = 0; k < shared_count; ++k, value += channels) {
        for (int64_t c = 0; c < channels; ++c) feature[c] += value[c] * shared[k * channels + c];
      }
    }
    double* weight = &weights.values[row * paths * channels];
    if (feature_of_path.empty()) std::ranges::copy(features, weight);
    for (const int64_t m : feature_of_path) {
      for (int64_t c = 0; c < channels; ++c)
        *weight++ = (*function++ + *value++) * features[m * channels + c];
    }
  }
  RadialTables made{fit_splines(weights), std::vector<int64_t>(pairs)};
  std::iota(made.pair_tables.begin(), made.pair_tables.end(), 0);
  return made;
}

FirstLayer cheapest_form(FirstLayer layer, int64_t elements, double neighbors, double tolerance,
                         bool needs_matrices) {
  const Shape shape = layer.tables.coefficients.shape;
  const int64_t degrees = shape[2], channels = shape[3], pair_numbers = shape[1] * degrees;
  const bool has_matrices = !layer.matrices.values.empty();
  const int64_t width = has_matrices ? layer.matrices.shape[3] : channels;
  const int64_t centers = shape[0] > 1 ? elements : 1;
  const int64_t folded_centers =
      has_matrices ? std::max(centers, layer.matrices.shape[0]) : centers;
  const int64_t room = std::max(kMostFoldedNumbers, count_of(shape));
  if (centers * elements * pair_numbers * channels > room) return layer;

  const double as_given = cost_of(degrees, channels, has_matrices ? width : 0, neighbors);
  const bool may_fold = !needs_matrices && folded_centers * elements * pair_numbers * width <= room;
  const double folded = may_fold ? cost_of(degrees, width, 0, neighbors) : INFINITY;
  const Array by_pair = tables_by_pair(layer, elements, centers);

  int64_t most_rank = 0;
  while (most_rank + kChannelBlock < channels && cost_of(degrees, most_rank + kChannelBlock, width,
                                                         neighbors) < std::min(as_given, folded)) {
    most_rank += kChannelBlock;
  }
  const Array basis = most_rank ? spanning_basis(by_pair, tolerance, most_rank) : Array();
  if (!basis.values.empty()) {
    return {as_tables(contract("anrlc,alkc->anrlk", by_pair, basis), elements),
            {},
            has_matrices ? contract("alkc,alcd->alkd", basis, layer.matrices) : basis};
  }
  if (folded >= as_given || !has_matrices) return layer;
  return {as_tables(contract("anrlc,alcd->anrld", by_pair, layer.matrices), elements), {}, {}};
}

}  // namespace torchmlip
