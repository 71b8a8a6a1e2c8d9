// The distances in many frames at once, reduced to what data/geometry.py describes.
#include <ATen/ops/empty.h>
#include <torch/library.h>

#include <algorithm>
#include <cmath>
#include <numeric>

#include "engine/cell_list.h"
#include "ops/checks.h"

namespace torchmlip {
namespace {

std::tuple<at::Tensor, at::Tensor> survey(const at::Tensor& frame_sizes, const at::Tensor& elements,
                                          const at::Tensor& positions, const at::Tensor& cells,
                                          const at::Tensor& periodic, const at::Tensor& by_pair,
                                          double cutoff, double reach) {
  TORCH_CHECK(positions.is_cpu(), "the survey runs on the CPU");
  const Checker check(positions);
  const at::Tensor sizes = check.typed(frame_sizes, "sizes", at::kLong, {-1});
  const int64_t frames = sizes.size(0), kinds = by_pair.size(0);
  const at::Tensor points = check.typed(positions, "positions", at::kDouble, {-1, 3});
  const at::Tensor numbers = check.typed(elements, "numbers", at::kLong, {points.size(0)});
  const at::Tensor rows = check.typed(cells, "cells", at::kDouble, {frames, 3, 3});
  const at::Tensor flags = check.typed(periodic, "periodic", at::kBool, {frames, 3});
  const at::Tensor table = check.typed(by_pair, "by_pair", at::kDouble, {kinds, kinds, 2});
  const int64_t *size = sizes.const_data_ptr<int64_t>(),
                *number = numbers.const_data_ptr<int64_t>();
  const int64_t atoms = points.size(0);
  TORCH_CHECK(std::all_of(size, size + frames, [&](int64_t n) { return 0 < n && n <= atoms; }) &&
                  std::accumulate(size, size + frames, int64_t{0}) == atoms,
              "sizes must be positive and add up to the atoms");
  TORCH_CHECK(std::all_of(number, number + atoms, [&](int64_t z) { return 0 <= z && z < kinds; }),
              "an atomic number lies outside the table");

  const auto* point = static_cast<const Vector3*>(points.const_data_ptr());
  const auto* cell = static_cast<const std::array<Vector3, 3>*>(rows.const_data_ptr());
  const auto* flag = static_cast<const std::array<bool, 3>*>(flags.const_data_ptr());
  const auto* range_and_rate = static_cast<const std::array<double, 2>*>(table.const_data_ptr());
  const at::Tensor by_frame = at::empty({frames, 5}, at::kDouble);
  auto* summary = static_cast<std::array<double, 5>*>(by_frame.mutable_data_ptr());
  std::vector<double> shortest(kinds * kinds, INFINITY), densities, contacts;
  std::vector<int64_t> pairs_met;
  for (int64_t frame = 0; frame < frames; point += size[frame], number += size[frame++]) {
    EdgeList edges;
    try {
      edges = find_neighbors(point, size[frame], cell[frame], flag[frame], reach);
    } catch (const std::invalid_argument&) {
      summary[frame].fill(-1);
      continue;
    }
    densities.assign(size[frame], 0);
    double within_cutoff = 0;
    for (size_t edge = 0; edge < edges.centers.size(); ++edge) {
      const auto [x, y, z] = edges.vectors[edge];
      const double length = std::sqrt(x * x + y * y + z * z);
      const int64_t first = number[edges.centers[edge]], second = number[edges.neighbors[edge]];
      const auto [range, rate] = range_and_rate[first * kinds + second];
      const double depth = rate * std::max(range - length, 0.0);
      densities[edges.centers[edge]] += depth * depth * depth;
      within_cutoff += length < cutoff;
      const int64_t pair = std::min(first, second) * kinds + std::max(first, second);
      if (std::isinf(shortest[pair])) pairs_met.push_back(pair);
      shortest[pair] = std::min(shortest[pair], length);
    }
    const auto [lowest, highest] = std::minmax_element(densities.begin(), densities.end());
    summary[frame] = {within_cutoff, double(edges.centers.size()), *lowest, *highest,
                      std::accumulate(densities.begin(), densities.end(), 0.0) / size[frame]};
    for (const int64_t pair : pairs_met) {
      for (const double x : {double(frame), double(pair), shortest[pair]}) contacts.push_back(x);
      shortest[pair] = INFINITY;
    }
    pairs_met.clear();
  }
  const at::Tensor by_contact = at::empty({int64_t(contacts.size() / 3), 3}, at::kDouble);
  std::copy(contacts.begin(), contacts.end(), by_contact.mutable_data_ptr<double>());
  return {by_frame, by_contact};
}

}  // namespace

TORCH_LIBRARY_FRAGMENT(torchmlip, library) {
  library.def(
      "survey(Tensor sizes, Tensor numbers, Tensor positions, Tensor cells, Tensor periodic, "
      "Tensor by_pair, float cutoff, float reach) -> (Tensor, Tensor)",
      survey);
}

}  // namespace torchmlip
