#include "engine/gpu/first_use.h"

#include <algorithm>
#include <cstdio>

#include "engine/gpu/edges.h"
#include "engine/gpu/gpu.h"

namespace torchmlip {
namespace {

// Atoms near the sites of a sheared lattice. They are more than a block's rows, and each has more
// edges than a team takes at once.
struct Sample {
  Sample(double reach, int64_t elements) {
    const double step = reach / 1.7;
    for (int site = 0; site < 18; ++site) {
      const auto near = [&](int place, int axis) {
        return step * (place + 0.12 * std::sin(site * site + 2.0 * axis));
      };
      positions.push_back({near(site % 3, 0), near(site / 3 % 3, 1), near(site / 9, 2)});
      species.push_back(site * 7 / 2 % elements);
    }
    structure = {positions.data(),
                 {{{3 * step, 0, 0}, {0.2 * step, 3 * step, 0}, {0, -0.1 * step, 2 * step}}},
                 {true, true, true}};
    edges = NeighborList().update(positions.data(), std::ssize(positions), structure.cell,
                                  structure.periodic, reach);
  }

  std::vector<Vector3> positions;
  std::vector<int64_t> species;
  Structure structure;
  Edges edges;
};

// For each atom, sums that do not depend on the order of its edges.
std::vector<double> digest(const DeviceEdges& edges, const Extent& extent) {
  std::vector<double> sums = {extent.closeness, extent.highest, extent.lowest, extent.density_sum,
                              extent.shortest_length};
  for (int64_t atom = 0; atom < edges.owned; ++atom) {
    double sum = 0;
    for (int64_t edge = edges.offsets[atom]; edge < edges.ends[atom]; ++edge) {
      const double* d = edges.vectors + 3 * edge;
      sum += std::sin(double(edges.neighbors[edge]) + d[0] + 2 * d[1] + 3 * d[2]);
    }
    sums.push_back(sum);
  }
  return sums;
}

// Each edge's far end becomes a point, and each edge gets a candidate beyond the reach too.
DeviceEdges list_edges(GpuEdges& builder, const ModelInfo& info, const Sample& sample) {
  CandidateList list;
  std::vector<Vector3> points = sample.positions;
  for (size_t atom = 0; atom < points.size(); ++atom) list.atom_of_point.push_back(int32_t(atom));
  for (int64_t atom = 0; atom < sample.edges.owned(); ++atom) {
    for (int64_t edge = sample.edges.offsets[atom]; edge < sample.edges.offsets[atom + 1]; ++edge) {
      for (const double stretch : {1.0, 9.0}) {
        Vector3 point = sample.positions[atom];
        for (int k = 0; k < 3; ++k) point[k] += stretch * sample.edges.vectors[edge][k];
        list.points.push_back(int32_t(points.size()));
        list.atom_of_point.push_back(int32_t(sample.edges.neighbors[edge]));
        points.push_back(point);
      }
    }
    list.offsets.push_back(std::ssize(list.points));
  }
  builder.set_list(list);
  return builder.from_list(info, points, sample.species);
}

std::vector<double> results_of(Network& network, const Sample& sample) {
  const Edges& edges = sample.edges;
  Results results;
  network.run({edges.owned(), edges.owned(), edges.offsets.data(), edges.neighbors.data(),
               edges.vectors.empty() ? nullptr : edges.vectors[0].data(), sample.species.data(),
               nullptr, 1, Wanted{.atom_virials = true}},
              results);
  std::vector<double> all = results.energies;
  for (const Vector3& force : results.forces) all.insert(all.end(), force.begin(), force.end());
  all.insert(all.end(), results.center_virials.begin(), results.center_virials.end());
  return all;
}

void require_within(double deviation, bool is_double, const char* what) {
  if (deviation <= tolerance_for(is_double)) return;
  char share[32];
  std::snprintf(share, sizeof(share), "%.2g", deviation);
  throw GpuError(std::string(what) + " on the GPU differ from the CPU's by " + share +
                 " of the largest value. Use the device cpu, and please send us the report of "
                 "'mlip doctor --gpu'.");
}

}  // namespace

double deviation_of(const std::vector<double>& found, const std::vector<double>& expected) {
  double largest = 1, difference = 0;
  for (size_t i = 0; i < expected.size(); ++i) {
    if (!std::isfinite(expected[i])) continue;
    largest = std::max(largest, std::abs(expected[i]));
    difference =
        std::isnan(found.at(i)) ? INFINITY : std::max(difference, std::abs(found[i] - expected[i]));
  }
  return difference / largest;
}

double tolerance_for(bool is_double) { return is_double ? 1e-9 : 1e-3; }

double edge_deviation(Backend& gpu, bool by_search) {
  ModelInfo info;
  info.elements = {"first", "second"};
  info.shortest_distances = {2.9, 3.0, 3.0, 3.1};
  info.cutoff = info.reach = 5;
  const Sample sample(info.reach, 2);
  const std::lock_guard turn(gpu);
  GpuEdges builder(gpu);
  DeviceEdges found;
  if (by_search) {
    builder.search(info, sample.structure, sample.species), gpu.wait(), builder.had_room();
    found = builder.search(info, sample.structure, sample.species);
  } else {
    found = list_edges(builder, info, sample);
  }
  const auto fetch = [&]<class Number>(const Number*& array, int64_t count) {
    array = static_cast<const Number*>(gpu.download(array, count * sizeof(Number)));
  };
  fetch(found.offsets, found.owned), fetch(found.ends, found.owned);
  fetch(found.neighbors, found.slots), fetch(found.vectors, 3 * found.slots);
  gpu.wait();
  for (int64_t atom = 0; atom < found.owned; ++atom) {
    if (found.offsets[atom] < 0 || found.ends[atom] > found.slots) return INFINITY;
  }
  const Edges& edges = sample.edges;
  const DeviceEdges expected{edges.owned(),
                             0,
                             edges.offsets.data(),
                             edges.offsets.data() + 1,
                             edges.neighbors.data(),
                             edges.vectors[0].data(),
                             nullptr};
  return deviation_of(digest(found, builder.extent()),
                      digest(expected, measure_extent(info, edges, sample.species)));
}

void require_same_as_host(Backend& gpu, Network& network, Network& on_host, const ModelInfo& info,
                          int64_t elements) {
  for (const bool by_search : {false, true}) {
    require_within(edge_deviation(gpu, by_search), true, "The edges");
  }
  const Sample sample(info.reach, elements);
  require_within(deviation_of(results_of(network, sample), results_of(on_host, sample)),
                 info.dtype == "float64", "The model's results");
}

}  // namespace torchmlip
